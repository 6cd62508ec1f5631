//! `cemon run`

use std::net::Ipv4Addr;

use cemon_core::Mode;

use crate::base::failure::Failure;
use crate::daemon::{Daemon, Wake};
use crate::settings::{Flags, Settings};

pub(crate) fn main(flags: &Flags) -> Result<(), Failure> {
    let Settings { fixed, engine, sources, tasks, reloadable } = flags.settings(None)?;
    let mut daemon = Daemon::start(engine, &fixed.outlets, reloadable)?;
    let calls_out = !sources.targets.is_empty() || sources.ovs.is_some();
    daemon.attach(sources);
    daemon.set_tasks(tasks);
    let port = if fixed.mode == Mode::Controller { 6653 } else { 6654 };
    match daemon.listen(fixed.listen.unwrap_or((Ipv4Addr::LOCALHOST, port).into())) {
        // A default address that cannot be opened is only a warning, since nobody asked for it and there are other
        // switches to serve.
        Err(failure) if fixed.listen.is_none() && calls_out => tracing::warn!("{failure}"),
        result => _ = result?,
    }
    while daemon.wait(None)? == Wake::Reload {
        match flags.settings(Some(fixed.outlets.http)) {
            Ok(new) => {
                if new.fixed != fixed {
                    tracing::warn!(
                        "mode, listen, http, data_dir, collect, ipfix, alertmanager, page_url and [cluster] change only with a restart"
                    );
                }
                daemon.reconfigure(new.engine, new.reloadable);
                daemon.attach(new.sources);
                daemon.set_tasks(new.tasks);
                tracing::info!("the configuration is reloaded");
            }
            Err(failure) => tracing::error!("{failure}; the running configuration stays in force"),
        }
    }
    Ok(())
}
