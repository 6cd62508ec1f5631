//! `cemon completions` and `cemon man`

use std::path::Path;

use clap::Command;
use clap_complete::Shell;

use crate::base::failure::{Doing, Failure};
use crate::base::output::print;

pub(crate) fn completions(mut cemon: Command, shell: Shell) -> Result<(), Failure> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cemon, "cemon", &mut script);
    print(&String::from_utf8_lossy(&script))
}

pub(crate) fn pages(cemon: Command, folder: &Path) -> Result<(), Failure> {
    let written = std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(cemon, folder));
    written.doing(format_args!("write the manual pages to {}", folder.display()))
}
