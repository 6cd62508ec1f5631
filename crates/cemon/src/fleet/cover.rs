//! Chooses the members that are asked a question, so that each switch is answered for once.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use super::Fleet;
use crate::cluster::{Attachment, Profile};

/// A member that has got a switch so many milliseconds after another has missed something.
pub(super) const LATE: i64 = 60_000;

/// A member's key and its profile.
pub(super) type Member = (String, Arc<Profile>);

/// What a question is about.
#[derive(Debug, Clone)]
pub(crate) struct Need {
    /// In milliseconds since 1970.
    pub(crate) during: Range<i64>,
    /// The only switch, and the only member by its name.
    pub(crate) switch: Option<u64>,
    pub(crate) instance: Option<String>,
}

impl Need {
    pub(crate) fn all(during: Range<i64>) -> Self {
        Self { during, switch: None, instance: None }
    }
}

/// A member that is to be asked.
#[derive(Debug, Clone)]
pub(crate) struct Part {
    pub(crate) key: String,
    pub(crate) profile: Arc<Profile>,
    /// Its switches for which others answer.
    pub(crate) yielded: Vec<u64>,
    /// Whether it stands in for a member that has had one of its switches for longer.
    pub(super) is_late: bool,
}

impl Fleet {
    /// All members, this one first.
    pub(crate) fn members(&self) -> Vec<Member> {
        let roster = self.cluster.roster();
        let roster = roster.borrow();
        let others = roster.others.iter().map(|(key, profile)| (key.clone(), Arc::clone(profile)));
        std::iter::once((roster.key.clone().unwrap_or_default(), self.cluster.profile())).chain(others).collect()
    }
}

/// The members that answer for something. Of several that have had a switch at the same time, one is taken that has not
/// `failed`, that still has it, and that has had it for all of the time. Of equals the first is taken.
pub(super) fn parts(members: &[Member], need: &Need, failed: &HashSet<String>) -> Vec<Part> {
    let is_alive = |it: &Profile| it.lifetime().start < need.during.end && need.during.start < it.lifetime().end;
    let is_named = |it: &Profile| need.instance.as_ref().is_none_or(|name| *name == it.name);
    // This member's own history may be older than its membership.
    let members = members.iter().enumerate().filter(|(at, (_, it))| (*at == 0 || is_alive(it)) && is_named(it));
    let part = |(_, (key, it)): (usize, &Member)| Part {
        key: key.clone(),
        profile: Arc::clone(it),
        yielded: Vec::new(),
        is_late: false,
    };
    let mut parts = Vec::from_iter(members.map(part));
    let mut holders = BTreeMap::<u64, Vec<(usize, Attachment)>>::new();
    for (at, part) in parts.iter().enumerate() {
        part.profile.switches.iter().for_each(|(&dpid, &it)| holders.entry(dpid).or_default().push((at, it)));
    }
    for (dpid, mut holders) in holders.into_iter().filter(|(_, holders)| holders.len() > 1) {
        let first = holders.iter().map(|(_, it)| it.since).min().unwrap_or(0).max(need.during.start);
        let is_late = |it: Attachment| it.since > first.saturating_add(LATE);
        holders.sort_by_key(|&(at, it)| (failed.contains(&parts[at].profile.id), it.until.is_some(), is_late(it)));
        let mut taken = Vec::<(usize, Attachment)>::new();
        for (at, it) in holders {
            match taken.iter().find(|(_, other)| other.overlaps(it)) {
                Some(&(owner, other)) => {
                    parts[at].yielded.push(dpid);
                    parts[owner].is_late |= is_late(other) && !is_late(it);
                }
                None => taken.push((at, it)),
            }
        }
    }
    parts.retain(|Part { profile, yielded, .. }| match need.switch {
        Some(dpid) => profile.switches.contains_key(&dpid) && !yielded.contains(&dpid),
        None => profile.collects || yielded.len() < profile.switches.len(),
    });
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600_000;

    fn member(name: &str, switches: &[u64], since: i64, until: Option<i64>) -> Member {
        let switches = switches.iter().map(|&dpid| (dpid, Attachment { since, until })).collect();
        let (id, written) = (name.to_owned(), 5 * HOUR);
        (id.clone(), Profile { name: id.clone(), id, since, written, switches, ..Profile::default() }.into())
    }

    fn asked(members: &[Member], need: Need, failed: &[&str]) -> Vec<(String, Vec<u64>, bool)> {
        let parts = parts(members, &need, &failed.iter().map(|&id| id.to_owned()).collect());
        parts.into_iter().map(|it| (it.key, it.yielded, it.is_late)).collect()
    }

    fn part(key: &str, yielded: &[u64], is_late: bool) -> (String, Vec<u64>, bool) {
        (key.to_owned(), yielded.to_vec(), is_late)
    }

    #[test]
    fn each_switch_is_answered_for_once_and_a_twin_stands_in_for_a_member_that_fails() {
        let switches: [(_, &[u64]); 4] = [("head", &[]), ("a", &[1, 2]), ("b", &[2, 3]), ("twin", &[1, 2])];
        let (members, all) = (switches.map(|(name, own)| member(name, own, 0, None)), || Need::all(0..HOUR));
        assert_eq!(asked(&members, all(), &[]), [part("a", &[], false), part("b", &[2], false)]);
        assert_eq!(asked(&members, all(), &["a"]), [part("b", &[], false), part("twin", &[2], false)]);
        assert_eq!(asked(&members, all(), &["b"]), [part("a", &[], false), part("b", &[2], false)]);
        assert_eq!(asked(&members, Need { switch: Some(3), ..all() }, &[]), [part("b", &[2], false)]);
        assert_eq!(
            asked(&members, Need { instance: Some("twin".to_owned()), ..all() }, &[]),
            [part("twin", &[], false)]
        );
        assert_eq!(asked(&members, Need::all(30 * HOUR..i64::MAX), &[]), []);
    }

    #[test]
    fn the_past_of_a_switch_is_asked_of_whoever_had_it_then() {
        let moved = [member("new", &[1], HOUR, None), member("old", &[1], 0, Some(HOUR + 500))];
        assert_eq!(asked(&moved, Need::all(0..2 * HOUR), &[]), [part("new", &[], false), part("old", &[], false)]);
        let joined = [member("new", &[1], HOUR, None), member("old", &[1], 0, None)];
        assert_eq!(asked(&joined, Need::all(0..2 * HOUR), &[]), [part("old", &[], false)]);
        assert_eq!(asked(&joined, Need::all(0..2 * HOUR), &["old"]), [part("new", &[], true)]);
        assert_eq!(asked(&joined, Need::all(HOUR..2 * HOUR), &[]), [part("new", &[], false)]);
    }
}
