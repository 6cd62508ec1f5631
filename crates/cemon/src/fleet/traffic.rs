//! Asks the members a question about traffic, and the archive for what they lack.
//!
//! The first round gets each member's largest groups. Unless those were all, a second gets either the rest or, if that is too
//! much, the exact counts of the groups that may be among the largest. A last one gets the series of those that are.

use std::collections::{BTreeMap, HashSet};

use futures_util::future::join_all;

use super::cover::LATE;
use super::merge::{self, Merged, Ranking};
use super::messages::Key;
use super::{Fleet, Gathered, Inquiry, Need, Part, Reply, Request, Summary};
use crate::live::traffic::{Cell, Dimension, GAP, Question, Unanswered, fitting_steps};
use crate::store::Holding;
use crate::store::slices::SLIVER;

/// The groups that all members together give at first, and that are fetched whole; and the most that are ever fetched.
const ALL_GROUPS: usize = 30_000;
const MOST_GROUPS: usize = 500_000;
/// The groups that are counted exactly, unless more are wanted, and the most that are.
const CANDIDATES: usize = 500;
const MOST_COUNTED: usize = 5_000;
/// The groups that one member gives at first, unless more are wanted.
const FIRST_DEPTH: usize = 2_500;

/// A member, or the archive in its place.
struct Source {
    /// Whom to call, and whom the answer lacks if that fails.
    id: String,
    name: String,
    inquiry: Inquiry,
    summary: Summary,
}

impl Need {
    fn of(question: &Question) -> Self {
        let mut need = Self::all(question.during.clone());
        for filter in &question.filters {
            match filter {
                (Dimension::Instance, Cell::Text(name)) => need.instance = Some(name.to_string()),
                (_, Cell::Port(cemon_core::Endpoint { dpid, .. }) | Cell::Switch(dpid)) => {
                    need.switch = Some(dpid.0);
                }
                _ => {}
            }
        }
        need
    }
}

fn depth(wanted: usize, members: usize) -> usize {
    let share = |groups: usize| groups / members.max(1);
    wanted.saturating_mul(2).max(share(ALL_GROUPS).min(FIRST_DEPTH)).min(share(MOST_GROUPS).max(1))
}

impl Fleet {
    /// Whether a question needs more than this member's own history as it is.
    pub(crate) fn concerns(&self, question: &Question) -> bool {
        self.is_divided_during(question.during.clone())
            || self.members().iter().any(|(_, it)| it.archives)
            || Need::of(question).instance.is_some_and(|name| name != self.cluster.profile().name)
    }

    /// The id of the member that keeps the archive, and what that has.
    async fn holdings(&self) -> Option<(String, BTreeMap<String, Holding>)> {
        for (_, member) in self.members().into_iter().filter(|(_, it)| it.archives) {
            if let Ok(Reply::Holdings(holdings)) = self.call(&member.id, &Request::Holdings).await {
                return Some((member.id.clone(), holdings));
            }
        }
        None
    }

    /// Asks some sources anew. Those that fail are taken out, and their names added to `missing`.
    async fn ask_again(
        &self,
        sources: &mut Vec<Source>,
        missing: &mut Vec<String>,
        change: impl Fn(&mut Source) -> bool,
    ) {
        let ask = async |mut source: Source| {
            if change(&mut source) {
                match self.call(&source.id, &Request::Traffic(source.inquiry.clone())).await {
                    Ok(Reply::Traffic(summary)) => source.summary = summary,
                    _ => return Err(source.name),
                }
            }
            Ok(source)
        };
        for result in join_all(std::mem::take(sources).into_iter().map(ask)).await {
            match result {
                Ok(source) => sources.push(source),
                Err(name) => missing.push(name),
            }
        }
    }

    /// The questions to the archive: for the members that have not answered, for the time before an answer begins, and for
    /// members that the roster has forgotten. A member of which it has all that is asked for is no longer missing.
    fn of_archive(
        &self,
        (id, holdings): (String, BTreeMap<String, Holding>),
        (need, first): (&Need, &Inquiry),
        Gathered { replies, missing }: &mut Gathered,
    ) -> Vec<Source> {
        let (listed, asked) = (HashSet::<_>::from_iter(self.members().into_iter().map(|(key, _)| key)), &need.during);
        let starts = BTreeMap::from_iter(replies.iter().filter_map(|(part, reply)| match reply {
            Reply::Traffic(summary) => {
                Some((&part.key, (part, summary.covered.as_ref().map_or(i64::MAX, |it| it.start))))
            }
            _ => None,
        }));
        let starts = BTreeMap::from_iter(starts.into_iter().chain(missing.iter().map(|it| (&it.key, (it, i64::MAX)))));
        let source = |(key, Holding { name, during }): (&String, &Holding)| {
            let is_forgotten = !listed.contains(key) && need.instance.as_ref().is_none_or(|wanted| wanted == name);
            let known = starts.get(key).map(|&(part, until)| (part.yielded.clone(), until));
            let (yielded, until) = known.or(is_forgotten.then(|| (Vec::new(), i64::MAX)))?;
            let wanted = asked.start..asked.end.min(until);
            (wanted.start.max(during.start) + SLIVER < wanted.end && wanted.start < during.end).then(|| {
                let inquiry =
                    Inquiry { during: wanted, yielded, archived: Some((key.clone(), until)), ..first.clone() };
                Source { id: id.clone(), name: name.clone(), inquiry, summary: Summary::default() }
            })
        };
        let sources = holdings.iter().filter_map(source).collect();
        missing.retain(|part| holdings.get(&part.key).is_none_or(|it| it.during.end + SLIVER < asked.end));
        sources
    }

    /// The first round. Also returns the names of the members that it lacks, and whether one lacks some of the time.
    async fn first_round(&self, question: &Question) -> (Vec<Source>, Vec<String>, bool) {
        let (need, first) = (Need::of(question), Inquiry::of(question));
        let inquiry = |part: &Part, members| Inquiry {
            depth: depth(question.wanted.end, members),
            yielded: part.yielded.clone(),
            ..first.clone()
        };
        let request = |part: &Part, members| Request::Traffic(inquiry(part, members));
        let (mut gathered, holdings) = tokio::join!(self.gather(&need, request), self.holdings());
        let has_archive = holdings.is_some();
        let mut sources = holdings.map(|it| self.of_archive(it, (&need, &first), &mut gathered)).unwrap_or_default();
        let (mut missing, members) = (self.names_of_missing(&gathered.missing, &need), gathered.replies.len());
        let all = members + sources.len();
        self.ask_again(&mut sources, &mut missing, |it| (true, it.inquiry.depth = depth(question.wanted.end, all)).0)
            .await;

        let end = |it: &Source| Some((it.inquiry.archived.clone()?.0, it.summary.covered.as_ref()?.end));
        let archived = BTreeMap::from_iter(sources.iter().filter_map(end));
        let (mut is_late, mut has_forgotten, mut last_joined) = (false, false, 0);
        for (part, reply) in gathered.replies {
            let Reply::Traffic(summary) = reply else { continue };
            (is_late, last_joined) = (is_late || part.is_late, last_joined.max(part.profile.since));
            // A history in memory begins anew with each run, and the archive has the time before only up to its last minute.
            let due = archived.get(&part.key).map_or(part.profile.since, |&end| end).max(need.during.start);
            let begun = summary.covered.as_ref().map_or(need.during.end.min(self.now().start), |it| it.start);
            has_forgotten |= due.saturating_add(GAP) < begun && due < part.profile.started;
            let (id, name) = (part.profile.id.clone(), part.profile.name.clone());
            sources.push(Source { id, name, inquiry: inquiry(&part, members), summary });
        }
        // The others have left to a member what it would have counted before it joined.
        let begun = sources.iter().filter_map(|it| it.summary.covered.as_ref()).map(|it| it.start).min();
        is_late |= members > 1 && begun.is_some_and(|begun| last_joined > begun.max(need.during.start) + LATE);
        if !has_archive && (has_forgotten || !missing.is_empty()) {
            let keepers =
                self.members().into_iter().filter(|(_, it)| it.archives && need.during.start < it.lifetime().end);
            missing.extend(keepers.map(|(_, it)| it.name.clone()));
        }
        (sources, missing, is_late || has_forgotten)
    }

    pub(crate) async fn traffic(&self, question: &Question) -> Result<Merged, Unanswered> {
        let ((mut sources, mut missing, is_late), wanted) = (self.first_round(question).await, question.wanted.clone());
        let is_cut = |source: &Source| source.summary.items.len() < source.summary.all_groups;
        let all_groups = sources.iter().fold(0, |sum: usize, it| sum.saturating_add(it.summary.all_groups));
        let only = |keys: &[Key], source: &mut Source| {
            (source.inquiry.depth, source.inquiry.only) = (keys.len(), Some(keys.to_vec()));
        };

        let mut beyond = 0;
        if all_groups <= ALL_GROUPS {
            self.ask_again(&mut sources, &mut missing, |it| (is_cut(it), it.inquiry.depth = ALL_GROUPS).0).await;
        } else if sources.iter().any(is_cut) {
            let ranking = Ranking::of(sources.iter().map(|it| &it.summary));
            // A long list is not counted again, since its keys would not fit into a request.
            let (keys, others) = ranking.candidates(wanted.end.min(MOST_COUNTED), CANDIDATES);
            beyond = others;
            if wanted.end <= MOST_COUNTED {
                self.ask_again(&mut sources, &mut missing, |it| (is_cut(it), only(&keys, it)).0).await;
            }
        }

        let mut merged = merge::totals(sources.iter().map(|it| &it.summary));
        let (steps, wanted) = fitting_steps(merged.findings.covered.clone(), question.step, wanted)?;
        let ranking = Ranking::of(sources.iter().map(|it| &it.summary));
        let (keys, has_more) =
            (ranking.keys(wanted.clone()), !ranking.keys(wanted.end..wanted.end.saturating_add(1)).is_empty());
        if question.step.is_some() && !keys.is_empty() {
            let wanted = HashSet::<_>::from_iter(&keys);
            let has_any = |source: &Source| source.summary.items.iter().any(|item| wanted.contains(&item.key));
            let with_series = |it: &mut Source| (has_any(it), only(&keys, it), it.inquiry.step = question.step).0;
            self.ask_again(&mut sources, &mut missing, with_series).await;
        }
        let findings = &mut merged.findings;
        (findings.first_step, findings.has_more) = (steps.start, has_more || beyond > 0 && keys.len() == wanted.len());
        findings.groups = merge::groups(keys, sources.iter().map(|it| &it.summary), steps);
        findings.is_partial |= is_late || !missing.is_empty();
        let bound = Some(beyond).filter(|&beyond| beyond > findings.groups.last().map_or(0, |it| it.count.bytes));
        missing.sort();
        missing.dedup();
        Ok(Merged { missing, bound, ..merged })
    }
}
