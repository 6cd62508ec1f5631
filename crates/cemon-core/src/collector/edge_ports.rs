//! Which of a switch's many ports are read in a round.
//!
//! From OpenFlow 1.4 on, a port's record on Open vSwitch is up to six times as long, and a hypervisor has hundreds.
//! So a round reads only so many: first those that carry traffic, and of those the one that has waited longest.

use std::time::Duration;

use cemon_openflow::{PortNo, Version};

use super::PORT_RECORD;
use crate::base::SwitchId;
use crate::network::Context;
use crate::tracker::Tracker;

const LONG_RECORD: usize = 660;
/// Ports may take `LEAST_BYTES` a second, or the bytes of a dump of the rules divided by `PART_OF_DUMP` if that is
/// more.
const LEAST_BYTES: u64 = 16_000;
const PART_OF_DUMP: u64 = 25;
/// A port that seems idle is read this often all the same.
const IDLE: Duration = Duration::from_secs(10);

/// The ports to read beside those of links, or `None` for all.
pub(super) fn due(cx: &Context, tracker: &Tracker, switch: SwitchId) -> Option<Vec<PortNo>> {
    let owner = &cx.network[switch];
    let record = if owner.version > Some(Version::V1_3) { LONG_RECORD } else { PORT_RECORD };
    let bytes = LEAST_BYTES.max(tracker.size_of(switch).1 / PART_OF_DUMP);
    let most = (bytes as f64 * cx.config.interval.as_secs_f64().max(1.0)) as usize / record;
    if owner.ports.len() <= most {
        return None;
    }
    let waiting = owner.ports.iter().filter_map(|(&number, port)| {
        let read = port.last.as_ref().map(|&(read, _)| read);
        // Without a cache nothing but its counter tells that a port has become busy.
        let may_be_busy = port.is_busy || !owner.is_cached;
        (may_be_busy || read.is_none_or(|read| cx.now - read >= IDLE)).then_some((read, number))
    });
    let mut waiting: Vec<_> = waiting.collect();
    waiting.sort_unstable();
    Some(waiting.into_iter().take(most).map(|(_, number)| number).collect())
}
