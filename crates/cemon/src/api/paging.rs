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
        let mut rest = all.into_iter().filter(|source| after.as_ref().is_none_or(|after| key(source) > *after));
        let page: Vec<S> = rest.by_ref().take(limit).collect();
        let next = rest.next().and(page.last()).map(|last| key(last).to_string());
        Ok(Page { items: page.into_iter().map(item).collect(), next })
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
