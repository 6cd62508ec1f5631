//! The engine on one real switch: each second, the bytes of all its flows.
//!
//! `cargo run -p cemon-core --example monitor /var/run/openvswitch/br0.mgmt`

use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use cemon_core::tasks::Task;
use cemon_core::{Config, ConnectionId, Engine, Event, Output, Session, Time};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut stream = UnixStream::connect(std::env::args_os().nth(1).ok_or("give the socket of a bridge")?)?;
    let start = Instant::now();
    let now = || Time::ZERO + start.elapsed();
    let mut engine = Engine::new(Config::default());
    let mut session = Session::new(now(), engine.config().versions());
    engine.add_task(now(), Task::default())?;

    let (mut buffer, mut inputs) = (vec![0; 1 << 16], Vec::new());
    loop {
        for input in inputs.drain(..).chain(session.spent()) {
            engine.handle(now(), ConnectionId(0), input);
        }
        session.tick(now())?;
        engine.tick(now());
        while let Some(output) = engine.poll_output() {
            match output {
                Output::Send { xid, message, .. } => session.send(xid, &message),
                Output::Plan(job) => engine.adopt(job.run()),
                Output::Close(_) => return Ok(()),
                Output::Event(event) => match *event {
                    Event::Report(report) if report.source.is_some() => println!("{} bytes", report.bytes),
                    _ => {}
                },
                _ => {}
            }
        }
        stream.write_all(session.unsent())?;
        session.sent(session.unsent().len());

        let wait = engine.deadline().min(session.deadline()) - now();
        stream.set_read_timeout(Some(wait.max(Duration::from_millis(1))))?;
        match stream.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(len) => session.receive(now(), &buffer[..len], &mut inputs)?,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error.into()),
        }
    }
}
