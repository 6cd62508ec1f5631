//! `cemon export`

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::SystemTime;

use rusqlite::Connection;
use serde_json::{Value, json};

use super::sink::Sink;
use crate::base::failure::Failure;
use crate::base::{Span, times, values};
use crate::store::flows::Search;
use crate::store::pairs;
use crate::store::series::{self, Stretch};
use crate::store::{events, open_to_read};

const AT_ONCE: usize = 5_000;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum What {
    /// The flows that have ended
    Flows,
    /// What each direction of each link carried in each step
    Links,
    /// What each pair of hosts exchanged in each step
    Matrix,
    /// The anomalies, latest first
    Anomalies,
    /// The rows of the tasks' reports
    Reports,
    /// What monitoring cost in each step
    Cost,
}

impl What {
    fn columns(self) -> &'static str {
        match self {
            Self::Flows => {
                "id started ended src dst protocol src_port dst_port packets bytes path path_names match tail_unmeasured"
            }
            Self::Links => "time step src dst src_name src_port_name dst_name dst_port_name measured packets bytes bps",
            Self::Matrix => "time step src dst ingress egress packets bytes",
            Self::Anomalies => "id kind started ended at unit observed usual threshold flow_ids",
            Self::Reports => "task number started ended source group flow packets bytes bps",
            Self::Cost => "time step measured polling tracking per_flow poll_all floor",
        }
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// What to write
    #[arg(default_value = "flows")]
    what: What,
    /// The daemon's folder. It may be running
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Write JSON Lines with times in seconds since 1970, and not CSV with times in UTC
    #[arg(long)]
    json: bool,
    /// Only from this time on: 2026-12-20T08:00, 03:12, one ago such as -15m, or seconds since 1970; in UTC unless it has an offset
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<String>,
    /// Only up to this time
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,
    /// The step of a series: 1s, 1m or 1h [default: the finest that is kept and gives at most 3,600 steps]
    #[arg(long, value_parser = values::step)]
    step: Option<i64>,
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        Self::Other(format!("cannot read the history, which may be damaged: {error}"))
    }
}

/// Reads a list page by page. `next` takes the key of the last item.
fn pages<T>(
    first: u64,
    key: impl Fn(&T) -> u64,
    next: impl Fn(u64) -> rusqlite::Result<Vec<T>>,
    mut visit: impl FnMut(T) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let mut cursor = Some(first);
    while let Some(page) = cursor.map(&next).transpose()? {
        cursor = page.last().map(&key);
        page.into_iter().try_for_each(&mut visit)?;
    }
    Ok(())
}

fn flows(db: &Connection, span: Span, names: &HashMap<String, String>, sink: &mut Sink) -> Result<(), Failure> {
    let search = Search { select: Default::default(), span };
    pages(
        0,
        |flow: &crate::schema::records::Flow| flow.id,
        |after| search.list(db, after, AT_ONCE),
        |flow| {
            let field =
                |kinds: &[&str], side: &str| kinds.iter().find_map(|kind| flow.matching.get(format!("{kind}_{side}")));
            let [[src, dst], [src_port, dst_port]] = [&["ipv4", "ipv6"][..], &["tcp", "udp", "sctp"]]
                .map(|kinds| ["src", "dst"].map(|side| field(kinds, side)));
            let path_names: Vec<_> = flow.path.iter().map(|dpid| names.get(dpid).unwrap_or(dpid)).collect();
            let protocol = &flow.matching["ip_proto"];
            sink.put(&flow, json!({ "src": src, "dst": dst, "protocol": protocol, "src_port": src_port, "dst_port": dst_port, "path_names": path_names }))
        },
    )
}

fn reports(db: &Connection, span: Span, sink: &mut Sink) -> Result<(), Failure> {
    events::task_ids(db)?.into_iter().try_for_each(|task| {
        let next = |after| events::reports(db, task, span, after, AT_ONCE).map(Option::unwrap_or_default);
        pages(
            0,
            |report: &crate::schema::records::Report| report.number,
            next,
            |it| {
                let head =
                    json!({ "task": task, "number": it.number, "started": it.started, "ended": it.ended, "source": it.source });
                if it.rows.is_empty() {
                    sink.put(head, Value::Null)
                } else {
                    it.rows.iter().try_for_each(|row| sink.put(&head, json!(row)))
                }
            },
        )
    })
}

fn export(db: &Connection, args: &Args, span: Span, sink: &mut Sink) -> Result<(), Failure> {
    let (names, stretch) = (events::names(db)?, |table| Stretch::choose(db, table, span, args.step));
    match args.what {
        What::Flows => flows(db, span, &names, sink),
        What::Reports => reports(db, span, sink),
        What::Anomalies => pages(
            u64::MAX,
            |anomaly: &crate::schema::records::Anomaly| anomaly.id,
            |before| events::anomalies(db, span, before, AT_ONCE),
            |anomaly| {
                let mut more = json!(anomaly.evidence.first());
                more["flow_ids"] = anomaly.flows.iter().map(|flow| flow.id).collect();
                sink.put(anomaly, more)
            },
        ),
        What::Links => {
            let stretch = stretch("link_series")?;
            series::each_link(db, stretch, |time, [src, dst], load| {
                let [src_switch, dst_switch] = [&src, &dst].map(|port| names.get(port.split(':').next()?));
                let head = json!({
                    "time": time, "step": stretch.step, "src": src, "dst": dst,
                    "src_name": src_switch, "src_port_name": names.get(&src), "dst_name": dst_switch, "dst_port_name": names.get(&dst),
                });
                sink.put(head, json!(load))
            })
        }
        What::Matrix => {
            let stretch = stretch("matrix_series")?;
            pairs::each_cell(db, stretch, |cell| {
                let [src, dst] =
                    [0, 1].map(|end| cell.hosts.map_or("other".to_owned(), |hosts| hosts[end].to_string()));
                let [ingress, egress] = cell.switches.map(|dpid| Some(dpid?.to_string()));
                let head = json!({ "time": cell.time, "step": stretch.step, "src": src, "dst": dst, "ingress": ingress, "egress": egress });
                sink.put(head, json!({ "packets": cell.packets, "bytes": cell.bytes }))
            })
        }
        What::Cost => {
            let stretch = stretch("cost_series")?;
            series::cost(db, stretch, usize::MAX)?
                .into_iter()
                .try_for_each(|point| sink.put(point, json!({ "step": stretch.step })))
        }
    }
}

pub(crate) fn main(args: &Args) -> Result<(), Failure> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
    let span =
        times::span(args.from.as_deref(), args.to.as_deref(), now).map_err(Failure::Input)?.unwrap_or(Span::ALWAYS);
    let mut db = open_to_read(&args.data_dir)?;
    let mut sink = if args.json { Sink::jsonl() } else { Sink::csv(args.what.columns())? };
    export(&*db.transaction()?, args, span, &mut sink)?;
    sink.close()
}
