//! Both directions of every link and edge port in one form, for the history and for thresholds.

use crate::base::{Count, Endpoint, Time};
use crate::network::inventory::counted_once;
use crate::network::{Network, Place};

/// One direction of a link between switches, or of a port that leads out of the network.
#[derive(Debug, Clone, Copy)]
#[doc(hidden)]
pub struct Direction {
    /// The port that sends, or for what comes into the network the port that receives.
    pub port: Endpoint,
    pub is_inward: bool,
    /// The other end of a link.
    pub far: Option<Endpoint>,
    pub read: Time,
    pub total: Count,
    pub bps: Option<f64>,
    /// The configured capacity, or else the speed that the port gives.
    pub capacity: Option<f64>,
    /// The counter that was read last: its port, its value as the switch has it, and when the port came to be.
    pub source: Endpoint,
    pub raw: Count,
    pub created: Option<Time>,
}

impl Direction {
    fn new(network: &Network, place: Place, (source, side): (Place, usize)) -> Option<Self> {
        let (state, headers) = (network.port(source)?, network.counts_again_with(source));
        let (read, stats) = state.last.as_ref()?;
        [stats.tx_bytes, stats.rx_bytes][side]?;
        let speed = network.port(place).map(|state| f64::from(state.port.speed_kbps) * 1e3);
        Some(Self {
            port: network.endpoint(place),
            is_inward: false,
            far: None,
            read: *read,
            total: counted_once(headers, side, state.totals[side]),
            bps: state.rates[side].bps().filter(|_| network[source.switch].is_readable()),
            capacity: speed.filter(|&speed| speed > 0.0),
            source: network.endpoint(source),
            raw: counted_once(headers, side, state.raw_counter(side)),
            created: stats.duration.filter(|age| !age.is_zero()).map(|age| read.before(age)),
        })
    }

    /// Those that have been read.
    pub(crate) fn all(network: &Network) -> Vec<Self> {
        let of_links = network.links.up().flat_map(|link| [(link, 0), (link, 1)]).filter_map(|(link, from)| {
            let (load, end) = (&link.loads[from], link.loads[from].end());
            let own = Self::new(network, link.ends[from], (link.ends[end], end ^ from))?;
            Some(Self {
                far: Some(network.endpoint(link.ends[1 - from])),
                read: load.read?,
                total: load.total,
                bps: load.rate.bps().filter(|_| network[link.ends[end].switch].is_readable()),
                capacity: link.capacity.or(own.capacity),
                ..own
            })
        });
        let of_edges = network.edges().flat_map(|(place, _)| [(place, 0), (place, 1)]);
        let of_edges = of_edges.filter_map(|(place, side)| {
            Some(Self { is_inward: side == 1, ..Self::new(network, place, (place, side))? })
        });
        let mut all = Vec::with_capacity(2 * network.links.len());
        all.extend(of_links.chain(of_edges));
        all
    }
}
