//! `cemon reproduce`

use std::path::{Path, PathBuf};
use std::time::Instant;

use cemon_sim::trace::Excerpt;
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use super::captures::{finish_trace, open_trace};
use crate::base::failure::{Doing, Failure};
use crate::base::files;
use crate::base::output::{print, print_json, table};
use crate::reproduce::page::{self, Section};
use crate::reproduce::{EXPERIMENTS, Experiment, Lab};

/// The packets of a capture that are played. Each is played many times.
const MOST_PACKETS: usize = 400_000;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The folder for index.html and the CSV files. The results of an earlier run there are replaced
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Run only this experiment, by its number from 1 to 12 or its name; may be repeated
    #[arg(long, value_delimiter = ',', value_parser = experiment)]
    experiment: Vec<Experiment>,
    /// Play the first minute of this capture, and not generated traffic
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds each point is measured with
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=1_000))]
    seeds: u64,
    /// Use small networks and little traffic, to see in seconds that it works
    #[arg(long)]
    small: bool,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

fn experiment(text: &str) -> Result<Experiment, String> {
    let found =
        EXPERIMENTS.into_iter().find(|experiment| experiment.name == text || text.parse() == Ok(experiment.number));
    found.ok_or_else(|| {
        format!(
            "expected a number from 1 to 12, or one of {}",
            EXPERIMENTS.map(|experiment| experiment.name).join(", ")
        )
    })
}

/// Makes the folder, and makes sure that no page of another's is overwritten.
fn prepare(folder: &Path) -> Result<PathBuf, Failure> {
    std::fs::create_dir_all(folder).map_err(|error| files::about(folder, error))?;
    let index = folder.join("index.html");
    match std::fs::read(&index) {
        Ok(old) if !String::from_utf8_lossy(&old).contains(page::MARK) => {
            Err(files::about(&index, "this is no page of `cemon reproduce`; choose another --out"))
        }
        _ => Ok(index),
    }
}

/// Loads the capture if there is one, and says what the traffic is.
fn load(lab: &mut Lab, path: Option<&Path>) -> Result<String, Failure> {
    let Some(path) = path else {
        return Ok("The traffic is generated, so its figures are not those of the paper's trace.".to_owned());
    };
    let mut excerpt = Excerpt::default();
    excerpt.duration = Some(lab.duration());
    let mut trace = open_trace(path, excerpt)?;
    let packets: Vec<_> =
        trace.by_ref().filter(|packet| matches!(packet.flow.proto, 6 | 17)).take(MOST_PACKETS).collect();
    finish_trace(path, trace)?;
    let last = packets.last().ok_or_else(|| files::about(path, "there is no TCP or UDP packet at its start"))?;
    let (name, seconds) =
        (path.file_name().unwrap_or_default().display(), (last.time - cemon_core::Time::ZERO).as_secs_f64());
    let about = format!(
        "The traffic is the capture {name}: the {} TCP and UDP packets of its first {seconds:.0} s.",
        packets.len()
    );
    lab.trace = Some(packets);
    Ok(about)
}

pub(crate) fn main(args: &Args) -> Result<(), Failure> {
    let mut lab =
        Lab { seed: args.seed, seeds: args.seeds, small: args.small, trace: None, progress: ProgressBar::hidden() };
    let traffic = load(&mut lab, args.trace.as_deref())?;
    let index = prepare(&args.out)?;
    let size = if args.small { " This is a small run, whose figures cannot be compared with the paper's." } else { "" };
    let about = format!(
        "CeMon {}, with {} seeds from {} on. {traffic}{size}",
        env!("CARGO_PKG_VERSION"),
        args.seeds,
        args.seed
    );

    let mut sections = Vec::new();
    let is_chosen =
        |it: &Experiment| args.experiment.is_empty() || args.experiment.iter().any(|chosen| chosen.number == it.number);
    for experiment in EXPERIMENTS.into_iter().filter(is_chosen) {
        let (begun, heading) = (Instant::now(), format!("{:2}/12 {}", experiment.number, experiment.title));
        let style = ProgressStyle::with_template("{msg} {bar:30} {pos}/{len}").doing("draw the progress bar")?;
        lab.progress = ProgressBar::new(0).with_style(style).with_message(heading.clone());
        let section = Section::new(experiment, (experiment.run)(&lab));
        lab.progress.finish_and_clear();
        crate::base::output::note(&format!("{heading}: {:.1} s", begun.elapsed().as_secs_f64()));
        let path = args.out.join(&section.file);
        std::fs::write(&path, section.csv().doing("make a CSV")?).doing(format_args!("write {}", path.display()))?;
        sections.push(section);
    }
    std::fs::write(&index, page::html(&about, &sections).doing("make the page")?)
        .doing(format_args!("write {}", index.display()))?;

    let findings = sections
        .iter()
        .flat_map(|section| section.results.findings.iter().map(|finding| (section.experiment.number, finding)));
    if args.json {
        let items = findings.map(|(number, it)| json!({ "experiment": number, "claim": it.claim, "paper": it.paper, "paper_method": it.ours, "best": it.best, "timed": it.timed }));
        return print_json(
            &json!({ "about": about, "page": index.display().to_string(), "findings": Vec::from_iter(items) }),
        );
    }
    let rows = findings.map(|(number, it)| {
        [number.to_string(), it.claim.to_owned(), it.paper.to_owned(), it.ours.clone(), it.best.clone()]
    });
    let findings = table([">", "CLAIM", "PAPER", "ITS METHOD HERE", "BEST"], rows);
    print(&format!("{}\n\n{findings}\nThe plots are in {}\n", crate::base::output::plain(&about), index.display()))
}
