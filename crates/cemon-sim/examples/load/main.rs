//! A load generator for `scripts/bench`: OpenFlow 1.3 switches with busy flows, which connect to a daemon on loopback.
//!
//! It prints a line of JSON each second. The end of its standard input stops the traffic, and the switches stay.

mod fabric;
mod rules;
mod switch;

use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use cemon_openflow::{Hello, Message, Version};
use clap::Parser;
use mio::{Events, Interest, Poll, Token};

use self::fabric::Fabric;
use self::rules::Now;

/// Flows that may wait for a controller at once, and how long after the last switch attached the first one starts.
const REQUESTED: usize = 500;
const DISCOVERY: u32 = 8_000;

#[derive(Parser)]
struct Args {
    /// The daemon's port for switches. With several, each gets an equal share of them
    #[arg(long, required = true)]
    port: Vec<u16>,
    #[arg(long, value_parser = clap::value_parser!(u32).range(2..=10_000))]
    switches: u32,
    #[arg(long)]
    flows: usize,
    /// Equal parts of the switches, within which nine flows in ten stay
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    regions: u32,
    /// Where to write the links, before the first connection
    #[arg(long)]
    links: PathBuf,
    /// Have the daemon set the flows up, as their controller
    #[arg(long)]
    routed: bool,
    /// Flows that end each second, and as many that start
    #[arg(long, default_value_t = 0, conflicts_with = "routed")]
    churn: u64,
    /// Switches that hang up and connect again each minute
    #[arg(long, default_value_t = 0)]
    reconnects: u64,
}

struct Load {
    args: Args,
    fabric: Fabric,
    poll: Poll,
    start: Instant,
    stopped: Option<u32>,
    /// When every switch was first attached.
    whole: Option<u32>,
    /// How many there have been of each since.
    churned: u64,
    reconnected: u64,
    echoes: u64,
    /// Connections that the daemon closed, and the milliseconds of the slowest echo of this second.
    dropped: u64,
    slowest_echo: u32,
}

impl Load {
    fn now(&self) -> Now {
        let millis = self.start.elapsed().as_millis() as u32;
        Now { millis, traffic: self.stopped.unwrap_or(millis) }
    }

    fn connect(&mut self, index: usize) -> std::io::Result<()> {
        let port = self.args.port[index * self.args.port.len() / self.fabric.switches.len()];
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true).and_then(|()| stream.set_nonblocking(true))?;
        let switch = &mut self.fabric.switches[index];
        let stream = switch.stream.insert(mio::net::TcpStream::from_std(stream));
        self.poll.registry().register(stream, Token(index), Interest::READABLE | Interest::WRITABLE)?;
        switch.send(0, &Message::Hello(Hello::offering(&[Version::V1_3])));
        Ok(())
    }

    fn serve(&mut self, index: usize) -> std::io::Result<()> {
        for (header, message) in self.fabric.switches[index].receive()? {
            match message {
                Message::EchoReply(_) => self.slowest_echo = self.slowest_echo.max(self.now().millis - header.xid),
                other => self.fabric.handle(self.now(), index, header.xid, other),
            }
        }
        self.fabric.switches[index].flush()
    }

    /// Does what is due: a few connections, each switch's echo once a second, and the churn.
    fn act(&mut self) {
        let (now, count) = (self.now(), self.fabric.switches.len());
        let away = (0..count).filter(|&index| self.fabric.switches[index].stream.is_none()).take(4);
        away.collect::<Vec<_>>().into_iter().for_each(|index| _ = self.connect(index));
        while self.echoes < u64::from(now.millis) * count as u64 / 1000 {
            let index = self.echoes as usize % count;
            self.fabric.switches[index].send(now.millis, &Message::EchoRequest(Vec::new()));
            self.fabric.touched.push(index);
            self.echoes += 1;
        }
        if self.whole.is_none() && self.fabric.switches.iter().all(|switch| switch.attached) {
            self.whole = Some(now.millis);
        }
        let Some(since) = self.whole.map(|whole| now.traffic.saturating_sub(whole)) else { return };
        while self.churned < u64::from(since) * self.args.churn / 1000 {
            self.fabric.end_oldest_flow(now);
            self.fabric.install_flow(now);
            self.churned += 1;
        }
        while self.reconnected < u64::from(since) * self.args.reconnects / 60_000 {
            self.fabric.switches[self.reconnected as usize % count].hang_up();
            self.reconnected += 1;
        }
        if self.args.routed && since >= DISCOVERY + 2000 {
            let due = self.args.flows.min(self.fabric.routed + REQUESTED);
            (self.fabric.flows.len()..due).for_each(|_| self.fabric.request_flow(now));
        }
    }

    fn report(&mut self) {
        let (now, Fabric { switches, flows, routed, .. }) = (self.now(), &self.fabric);
        let line = serde_json::json!({
            "seconds": f64::from(now.millis) / 1e3,
            "flows": if self.args.routed { *routed } else { flows.len() },
            "rules": switches.iter().map(|switch| switch.rules.len()).sum::<usize>(),
            "entries": switches.iter().map(|switch| switch.entries_sent).sum::<u64>(),
            "bytes": self.stopped.map(|_| flows.iter().map(|(flow, _)| flow.bytes(now)).sum::<u64>()),
            "dropped": self.dropped,
            "slowest_echo": std::mem::take(&mut self.slowest_echo),
        });
        println!("{line}");
    }
}

fn main() -> std::io::Result<()> {
    let args = Args::parse();
    let mut fabric = Fabric::new(args.switches, args.regions.min(args.switches));
    (0..args.flows).take_while(|_| !args.routed).for_each(|_| fabric.install_flow(Now { millis: 0, traffic: 0 }));
    fabric.touched = Vec::new();
    std::fs::write(&args.links, fabric.links())?;
    let input = std::thread::spawn(|| std::io::copy(&mut std::io::stdin(), &mut std::io::sink()));
    let (stopped, whole, churned, reconnected, echoes, dropped, slowest_echo) = Default::default();
    let (poll, start) = (Poll::new()?, Instant::now());
    let mut load =
        Load { args, fabric, poll, start, stopped, whole, churned, reconnected, echoes, dropped, slowest_echo };
    let (mut events, mut reported, mut acted) = (Events::with_capacity(64), 0, 0);
    loop {
        load.poll.poll(&mut events, Some(Duration::from_millis(5))).ok();
        for Token(index) in events.iter().map(|event| event.token()) {
            if load.serve(index).is_err() {
                load.fabric.switches[index].hang_up();
                load.dropped += 1;
            }
        }
        let now = load.now().millis;
        if std::mem::replace(&mut acted, now / 5) != now / 5 {
            load.act();
        }
        if std::mem::replace(&mut reported, now / 1000) != now / 1000 {
            load.stopped = load.stopped.or(input.is_finished().then_some(now));
            if load.args.routed && load.whole.is_some_and(|whole| (now - whole) / 1000 == DISCOVERY / 1000) {
                load.fabric.introduce_hosts();
            }
            load.report();
        }
        for index in std::mem::take(&mut load.fabric.touched) {
            // A broken connection shows at its next read.
            load.fabric.switches[index].flush().ok();
        }
    }
}
