//! Runs `cemon top --watch` in a terminal. Keys, answers and signals each have a thread, so a slow daemon holds up no key.

use std::sync::mpsc;
use std::time::Duration;

use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyEventKind};
use ratatui::widgets::TableState;
use tokio::signal::unix::{SignalKind, signal};

use super::lists::{self, List, Query};
use super::screen;
use super::state::State;
use crate::base::failure::{Doing, Failure};
use crate::client::{Client, Refusal};

/// The time between two answers, for now and for a longer time.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(5)];

enum Input {
    Terminal(Event),
    Answer(Query, Result<List, String>),
    Stop,
}

/// Asks again and again, and at once when the query changes.
fn keep_asking(client: &Client, mut query: Query, queries: &mpsc::Receiver<Query>, inputs: &mpsc::Sender<Input>) {
    loop {
        query = match queries.recv_timeout(PAUSES[usize::from(query.back.is_some())]) {
            Ok(new) => queries.try_iter().last().unwrap_or(new),
            Err(mpsc::RecvTimeoutError::Timeout) => query,
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        };
        let answer = lists::fetch(client, &query).map_err(|error| match error.downcast::<Refusal>() {
            Ok(refusal) => refusal.why,
            Err(error) => format!("Cannot {}: {error}", client.asking()),
        });
        inputs.send(Input::Answer(query.clone(), answer)).ok();
    }
}

/// Has a signal end the program in order, so that the terminal is left as it was found.
fn catch_signals(inputs: mpsc::Sender<Input>) -> std::io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let catch = |kind| runtime.block_on(async { signal(kind) });
    let [mut a, mut b, mut c] =
        [catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?, catch(SignalKind::hangup())?];
    std::thread::spawn(move || {
        runtime.block_on(async { tokio::select!(_ = a.recv() => (), _ = b.recv() => (), _ = c.recv() => ()) });
        inputs.send(Input::Stop).ok();
    });
    Ok(())
}

fn show(
    terminal: &mut DefaultTerminal,
    mut state: State,
    inputs: &mpsc::Receiver<Input>,
    queries: &mpsc::Sender<Query>,
) -> std::io::Result<()> {
    let mut table = TableState::default();
    loop {
        terminal.draw(|frame| screen::draw(frame, &state, &mut table))?;
        let before = state.query.clone();
        match inputs.recv() {
            Ok(Input::Terminal(Event::Key(key))) if key.kind != KeyEventKind::Release => {
                if !state.press(key) {
                    return Ok(());
                }
            }
            Ok(Input::Terminal(_)) => {}
            Ok(Input::Answer(query, answer)) => state.take(&query, answer),
            Ok(Input::Stop) | Err(_) => return Ok(()),
        }
        if state.query != before {
            queries.send(state.query.clone()).ok();
        }
    }
}

pub(super) fn run(client: Client, by_bytes: bool) -> Result<(), Failure> {
    let (mut state, (sender, inputs), (queries, asked)) = (State::new(by_bytes), mpsc::channel(), mpsc::channel());
    // A daemon that cannot be asked is said on the plain terminal.
    state.list = Some(lists::fetch(&client, &state.query).doing(client.asking())?);
    catch_signals(sender.clone()).doing("catch signals")?;
    let mut terminal = ratatui::try_init().inspect_err(|_| ratatui::restore()).doing("use the terminal")?;
    let (query, answers) = (state.query.clone(), sender.clone());
    std::thread::spawn(move || keep_asking(&client, query, &asked, &answers));
    std::thread::spawn(move || {
        while let Ok(event) = event::read() {
            sender.send(Input::Terminal(event)).ok();
        }
        sender.send(Input::Stop).ok();
    });
    let result = show(&mut terminal, state, &inputs, &queries);
    terminal.show_cursor().ok();
    ratatui::try_restore().ok();
    // Dropping it would show the cursor once more, and print an error if the terminal has gone.
    std::mem::forget(terminal);
    result.doing("draw on the terminal")
}
