//! `cemon top`

use std::io::IsTerminal;
use std::time::Duration;

use serde::Serialize;

use serde_json::Value;

use crate::access::Token;
use crate::api::{Cost, Link, MOST_ITEMS, Page, Switch};
use crate::client::{Client, Fetched};
use crate::failure::{Doing, Failure};
use crate::filter_json::fields_text;
use crate::output::{print, print_json, scaled, table};
use crate::records::Flow;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Where the daemon serves its API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8653")]
    http: String,
    /// A file with its token [default: $CEMON_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<std::path::PathBuf>,
    /// The authority that has signed its certificate, for an https:// address
    #[arg(long, value_name = "FILE")]
    ca: Option<std::path::PathBuf>,
    /// What makes a flow or link large
    #[arg(long, default_value = "bps", value_parser = ["bps", "bytes"])]
    by: String,
    /// How many flows and links to show
    #[arg(long, short = 'n', default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..=MOST_ITEMS as i64))]
    limit: u16,
    /// Ask again every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(crate) fn main(args: &Args) -> Result<(), Failure> {
    let base = match args.http.contains("://") {
        true => args.http.trim_end_matches('/').to_owned(),
        false => format!(
            "http://{}",
            crate::values::address(&args.http)
                .map_err(|why| Failure::Input(format!("--http {:?}: {why}", args.http)))?
        ),
    };
    let client = Client::new(base.clone(), Token::find(args.token_file.as_deref())?, args.ca.as_deref())?;
    loop {
        let snapshot =
            Snapshot::fetch(&client, &args.by, args.limit.into()).doing(format_args!("ask the daemon at {base}"))?;
        let clear = if args.watch && std::io::stdout().is_terminal() { "\x1b[H\x1b[2J" } else { "" };
        if args.json { print_json(&snapshot) } else { print(&format!("{clear}{}", snapshot.tables())) }?;
        if !args.watch {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

#[derive(Debug, Serialize)]
pub(crate) struct Snapshot {
    /// The flows, named as in the API's lists.
    items: Vec<Flow>,
    links: Vec<Link>,
    #[serde(skip)]
    switches: Vec<Switch>,
    cost: Cost,
    /// What to know about these figures.
    warnings: Vec<String>,
}

impl Snapshot {
    pub(crate) fn fetch(client: &Client, by: &str, limit: usize) -> Fetched<Self> {
        let mut links: Vec<Link> = client.all("links")?;
        let size =
            |link: &Link| if by == "bps" { link.bps } else { link.bytes.map(|bytes| bytes as f64) }.unwrap_or(-1.0);
        links.sort_by(|a, b| size(b).total_cmp(&size(a)));
        links.truncate(limit);
        let items = client.get::<Page<Flow>>(&format!("top?by={by}&limit={limit}"))?.items;
        let status: Value = client.get("status")?;
        let partial = status["cluster"]["partial"]
            .as_str()
            .map(|why| format!("This view is partial: {}.", why.replace(char::is_control, " ")));
        let slow = status["stretched"]
            .as_f64()
            .map(|time| format!("The daemon is overloaded, and polls only every {time:.1} s."));
        let warnings = partial.into_iter().chain(slow).collect();
        Ok(Self { warnings, items, links, switches: client.all("switches")?, cost: client.get("cost")? })
    }

    fn name(&self, dpid: &str) -> String {
        let named = self.switches.iter().find(|switch| switch.dpid == dpid).and_then(|switch| switch.name.clone());
        named.unwrap_or_else(|| format!("0x{:0>1}", dpid.trim_start_matches('0')))
    }

    pub(crate) fn tables(&self) -> String {
        let links = self.links.iter().map(|link| {
            let [src, dst] = [&link.src, &link.dst].map(|end| format!("{}:{}", self.name(&end.dpid), end.port));
            let used = link.utilization.map_or("-".to_owned(), |share| format!("{:.1}%", share * 100.0));
            [
                scaled(link.bps, "bit/s"),
                used,
                scaled(link.bytes.map(|bytes| bytes as f64), "B"),
                format!("{src} > {dst}"),
            ]
        });
        let flows = self.items.iter().map(|flow| {
            let path: Vec<_> = flow.path.iter().map(|dpid| self.name(dpid)).collect();
            [
                scaled(flow.bps, "bit/s"),
                scaled(Some(flow.bytes as f64), "B"),
                describe(&flow.matching),
                path.join(" > "),
            ]
        });
        let connected = self.switches.iter().filter(|switch| switch.connected).count();
        let (wire, polling) = (&self.cost.wire, self.cost.wire.polling);
        let share = |baseline: u64| 100.0 * polling as f64 / baseline as f64;
        let comparison = match wire.per_flow.min(wire.poll_all) {
            0 => String::new(),
            _ => format!(
                "That polling is {:.1}% of what per-flow polling would cost, and {:.1}% of dumping every table.\n",
                share(wire.per_flow),
                share(wire.poll_all),
            ),
        };
        format!(
            "{}\n{}\n{connected} of {} switches connected. Polling has cost {} in {} rounds, and tracking rules {}.\n\
             {comparison}{}",
            table([">RATE", ">USED", ">TOTAL", "LINK"], links),
            table([">RATE", ">TOTAL", "FLOW", "PATH"], flows),
            self.switches.len(),
            scaled(Some(polling as f64), "B"),
            self.cost.rounds,
            scaled(Some(wire.tracking as f64), "B"),
            self.warnings.iter().map(|warning| format!("{warning}\n")).collect::<String>(),
        )
    }
}

/// A five-tuple as `udp 10.0.0.1:53 > 10.0.0.2:4000`, and any other match field by field.
fn describe(matching: &Value) -> String {
    let five_tuple = ["tcp", "udp", "sctp"].into_iter().find_map(|proto| {
        let end = |side: &str| {
            let v6 = || matching[format!("ipv6_{side}")].as_str().map(|address| format!("[{address}]"));
            let address = matching[format!("ipv4_{side}")].as_str().map(str::to_owned).or_else(v6)?;
            Some(format!("{address}:{}", matching[format!("{proto}_{side}")].as_u64()?))
        };
        Some(format!("{proto} {} > {}", end("src")?, end("dst")?))
    });
    five_tuple.unwrap_or_else(|| fields_text(matching, "any"))
}
