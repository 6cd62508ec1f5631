//! `cemon config`

use std::path::PathBuf;

use crate::base::failure::Failure;
use crate::base::output::{counted, print};
use crate::settings::{Flags, Settings};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Read a configuration file and the files that it names, and say what is wrong with them
    #[command(group = clap::ArgGroup::new("which").required(true))]
    Check {
        /// The TOML file
        #[arg(group = "which")]
        file: Option<PathBuf>,
        /// The same, spelled as for `cemon run`
        #[arg(long, value_name = "FILE", group = "which")]
        config: Option<PathBuf>,
    },
}

pub(crate) fn main(Command::Check { file, config }: Command) -> Result<(), Failure> {
    let path = file.or(config).unwrap_or_default();
    let Settings { engine, tasks, reloadable, .. } = Flags::of_file(&path).settings(None)?;
    let alerts = Some(reloadable.thresholds.len()).filter(|&count| count > 0);
    let alerts = alerts.map(|count| format!(", {}", counted(count, "alert", "alerts"))).unwrap_or_default();
    print(&format!(
        "{} is good: {}, {}, {}{alerts}.\n",
        path.display(),
        counted(engine.links.len(), "link", "links"),
        counted(engine.switches.len(), "described switch", "described switches"),
        counted(tasks.len(), "task", "tasks"),
    ))
}
