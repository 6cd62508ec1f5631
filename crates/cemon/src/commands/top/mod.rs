//! `cemon top`

mod lists;
mod screen;
mod snapshot;
mod state;
mod terminal;

use std::io::IsTerminal;
use std::time::Duration;

pub(crate) use self::snapshot::Snapshot;
use crate::api::MOST_ITEMS;
use crate::base::failure::{Doing, Failure};
use crate::base::output::{print, print_json};
use crate::client::Remote;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    remote: Remote,
    /// What makes a conversation, a link or a flow large
    #[arg(long, default_value = "bps", value_parser = ["bps", "bytes"])]
    by: String,
    /// How many of each to print
    #[arg(long, short = 'n', default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=MOST_ITEMS as i64))]
    limit: u16,
    /// Stay open: in a terminal with keys to sort, group, filter and open links, and elsewhere by printing every second
    #[arg(long)]
    watch: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<(), Failure> {
    let client = args.remote.client()?;
    if args.watch && !args.json && std::io::stdout().is_terminal() && std::io::stdin().is_terminal() {
        return terminal::run(client, args.by == "bytes");
    }
    loop {
        let snapshot = Snapshot::fetch(&client, &args.by, args.limit.into(), args.json).doing(client.asking())?;
        let clear = if args.watch && std::io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
        if args.json { print_json(&snapshot) } else { print(&format!("{clear}{}", snapshot.tables())) }?;
        if !args.watch {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}
