//! The values of flags. An error says what is expected.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use cemon_core::{Mode, Poll, Rebuild};
use cemon_openflow::Dpid;
use cemon_plan::{Policy, Scheme};
use clap::builder::{PossibleValuesParser, TypedValueParser};

/// A parser for one of a few names.
pub(crate) fn one_of<T: Copy + Send + Sync + 'static>(
    choices: Vec<(&'static str, T)>,
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|&(name, _)| name)).try_map(move |given| {
        choices.iter().find(|(name, _)| *name == given).map(|&(_, value)| value).ok_or("not a choice")
    })
}

/// The same for text that is no flag.
pub(crate) fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let names = || choices.iter().map(|&(name, _)| name).collect::<Vec<_>>().join(", ");
    choices
        .iter()
        .find(|(name, _)| *name == text)
        .map(|&(_, value)| value)
        .ok_or_else(|| format!("expected one of {}", names()))
}

pub(crate) fn dpid(text: &str) -> Result<Dpid, String> {
    Dpid::parse(text).ok_or_else(|| format!("{text:?} is not a datapath id (16 hex digits, or hex digits after 0x)"))
}

pub(crate) const POLLS: [(&str, Poll); 3] = [("all", Poll::All), ("links", Poll::Links), ("tasks", Poll::Tasks)];
pub(crate) const MODES: [(&str, Mode); 2] = [("observer", Mode::Observer), ("controller", Mode::Controller)];
pub(crate) const POLICIES: [(&str, Policy); 3] =
    [("hops", Policy::Hops), ("weights", Policy::Weights), ("ecmp", Policy::Ecmp)];

pub(crate) fn schemes() -> Vec<(&'static str, Scheme)> {
    Scheme::ALL.iter().map(|&scheme| (scheme.name(), scheme)).collect()
}

pub(crate) fn number(text: &str, allowed: std::ops::RangeInclusive<f64>) -> Result<f64, String> {
    let number = text.parse().ok().filter(|number| allowed.contains(number));
    number.ok_or_else(|| format!("expected a number from {} to {}", allowed.start(), allowed.end()))
}

/// A time such as `500ms` or `2m`. A bare number is seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let bare = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let duration =
        bare.or_else(|| humantime::parse_duration(text).ok()).filter(|duration| duration.as_secs() < 1 << 32);
    duration.ok_or_else(|| "expected a time such as 500ms, 10s or 2m".to_owned())
}

pub(crate) fn interval(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(86_400);
    Some(duration(text)?)
        .filter(|interval| allowed.contains(interval))
        .ok_or_else(|| "it must be from 10ms to 24h".to_owned())
}

pub(crate) fn idle_timeout(text: &str) -> Result<u16, String> {
    let timeout = duration(text)?;
    let seconds = u16::try_from(timeout.as_secs()).ok().filter(|&seconds| seconds > 0 && timeout.subsec_nanos() == 0);
    seconds.ok_or_else(|| "OpenFlow takes whole seconds, from 1s to 65535s".to_owned())
}

pub(crate) fn rebuild(text: &str) -> Result<Rebuild, String> {
    let share = |share: &str| share.parse().ok().filter(|share| (0.0..=1.0).contains(share));
    match text {
        "adaptive" => Some(Rebuild::Adaptive),
        "ari" => Some(Rebuild::Ari(0.3)),
        _ => text
            .strip_prefix("ari:")
            .map_or_else(|| interval(text).ok().map(Rebuild::Every), |given| share(given).map(Rebuild::Ari)),
    }
    .ok_or_else(|| "expected adaptive, ari, ari:SHARE with a share from 0 to 1, or a time such as 10s".to_owned())
}

/// `HOST:PORT`, or a port alone for loopback.
pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    if let Ok(port) = text.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    let found = text
        .strip_prefix("tcp:")
        .unwrap_or(text)
        .to_socket_addrs()
        .ok()
        .and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "expected an address and a port, such as 127.0.0.1:8653".to_owned())
}
