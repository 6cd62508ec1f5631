//! Lists, a page at a time.

use std::str::FromStr;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Problem;

pub(crate) const MOST_ITEMS: usize = 10_000;
const DEFAULT_ITEMS: usize = 1_000;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Page<T> {
    pub(crate) items: Vec<T>,
    /// The `cursor` of the next page, or null on the last.
    pub(crate) next: Option<String>,
}

impl<T> Page<T> {
    /// The first `limit` of the items that were found, and a cursor if there were more.
    pub(super) fn cut<S, K: ToString>(
        mut found: Vec<S>,
        limit: usize,
        key: impl Fn(&S) -> K,
        item: impl Fn(S) -> T,
    ) -> Self {
        let more = found.drain(limit.min(found.len())..).len() > 0;
        let next = found.last().filter(|_| more).map(|last| key(last).to_string());
        Self { items: found.into_iter().map(item).collect(), next }
    }
}

#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The most items to return: 1,000 unless given, and at most 10,000.
    limit: Option<usize>,
    /// The `next` of the page before.
    cursor: Option<String>,
}

impl Paging {
    pub(super) fn limit(&self) -> Result<usize, Problem> {
        let limit = Some(self.limit.unwrap_or(DEFAULT_ITEMS)).filter(|limit| (1..=MOST_ITEMS).contains(limit));
        limit.ok_or_else(|| Problem::bad_request(format!("limit must be from 1 to {MOST_ITEMS}")))
    }

    pub(super) fn cursor<K: FromStr>(&self) -> Result<Option<K>, Problem> {
        let given = self.cursor.as_deref().filter(|cursor| !cursor.is_empty());
        given
            .map(str::parse)
            .transpose()
            .map_err(|_| Problem::bad_request("cursor is not the `next` of a page of this list"))
    }

    /// The page after the cursor, from items in the order of their keys.
    pub(super) fn by_key<S, K: Ord + FromStr + ToString, T>(
        &self,
        all: impl IntoIterator<Item = S>,
        key: impl Fn(&S) -> K,
        item: impl Fn(S) -> T,
    ) -> Result<Page<T>, Problem> {
        let (limit, after) = (self.limit()?, self.cursor::<K>()?);
        let rest = all.into_iter().filter(|source| after.as_ref().is_none_or(|after| key(source) > *after));
        Ok(Page::cut(rest.take(limit + 1).collect(), limit, key, item))
    }

    /// The same for a list without keys, whose cursor is a position.
    pub(super) fn by_position<S, T>(&self, all: Vec<S>, item: impl Fn(S) -> T) -> Result<Page<T>, Problem> {
        self.by_key((1usize..).zip(all), |(position, _)| *position, |(_, source)| item(source))
    }

    /// How many items of a list without keys [`by_position`](Self::by_position) needs.
    pub(super) fn needed(&self) -> Result<usize, Problem> {
        Ok(self.cursor::<usize>()?.unwrap_or(0).saturating_add(self.limit()? + 1))
    }
}
