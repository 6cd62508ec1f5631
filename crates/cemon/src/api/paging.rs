//! Lists, a page at a time.

use std::collections::HashSet;
use std::fmt::Debug;
use std::hash::Hash;
use std::str::FromStr;

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{Answer, Problem, Services};
use crate::live::{Built, Kept};

pub(crate) const MOST_ITEMS: usize = 10_000;
const DEFAULT_ITEMS: usize = 1_000;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Page<T> {
    pub(crate) items: Vec<T>,
    /// The `cursor` of the next page, or null on the last.
    pub(crate) next: Option<String>,
}

/// A longer ranking that goes on from one whose first items a client has had. The order may have changed in between, so
/// those stay first, and no item is repeated or left out.
pub(super) fn continued<S: Clone, K: Eq + Hash>(had: &[S], mut longer: Vec<S>, key: impl Fn(&S) -> K) -> Vec<S> {
    let known = HashSet::<K>::from_iter(had.iter().map(&key));
    longer.retain(|item| !known.contains(&key(item)));
    had.iter().cloned().chain(longer).collect()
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
            .map(|cursor| cursor.split_once('~').map_or(cursor, |(position, _)| position).parse())
            .transpose()
            .map_err(|_| Problem::bad_request("cursor is not the `next` of a page of this list"))
    }

    /// The page after the cursor, from items in the order of their keys.
    pub(super) fn by_key<S, K: Ord + FromStr + ToString, T>(
        &self,
        all: &[S],
        key: impl Fn(&S) -> K,
        item: impl Fn(&S) -> T,
    ) -> Result<Page<T>, Problem> {
        let (limit, after) = (self.limit()?, self.cursor::<K>()?);
        let rest = &all[all.partition_point(|source| after.as_ref().is_some_and(|after| key(source) <= *after))..];
        Ok(Page::cut(rest.iter().take(limit + 1).collect(), limit, |source| key(source), item))
    }

    /// The page after the cursor, from a list without keys. The cursor is a position.
    pub(super) fn by_position<S, T>(&self, all: &[S], item: impl Fn(&S) -> T) -> Result<Page<T>, Problem> {
        let (limit, after) = (self.limit()?, self.cursor::<usize>()?.unwrap_or(0).min(all.len()));
        let rest = (after + 1..).zip(&all[after..]).take(limit + 1);
        Ok(Page::cut(rest.collect(), limit, |&(position, _)| position, |(_, source)| item(source)))
    }

    /// How many items of a list without keys [`by_position`](Self::by_position) needs.
    pub(super) fn needed(&self) -> Result<usize, Problem> {
        Ok(self.cursor::<usize>()?.unwrap_or(0).saturating_add(self.limit()? + 1))
    }

    /// The list that the page before was cut from, or else a fresh one. `key` must have all that the list depends on.
    pub(super) async fn list<L: Send + Sync + 'static>(
        &self,
        services: &Services,
        key: impl Debug,
        build: impl Future<Output = Result<Built<L>, Problem>> + Send + 'static,
    ) -> Result<Kept<L>, Problem> {
        self.ranking(services, key, 0, build).await
    }

    /// Like [`list`](Self::list), for one of which `build` makes only the first `depth` items.
    pub(super) async fn ranking<L: Send + Sync + 'static>(
        &self,
        services: &Services,
        key: impl Debug,
        depth: usize,
        build: impl Future<Output = Result<Built<L>, Problem>> + Send + 'static,
    ) -> Result<Kept<L>, Problem> {
        self.limit()?;
        services
            .lists
            .get((format!("{key:?}"), depth), self.cursor.as_deref(), build)
            .await?
            .ok_or_else(Problem::stopped)
    }

    /// Like [`through`](Self::through), for a list without keys.
    pub(super) async fn through_positions<S: Send + Sync + 'static, T>(
        &self,
        services: &Services,
        key: impl Debug,
        build: impl Future<Output = Result<Built<Vec<S>>, Problem>> + Send + 'static,
        item: impl Fn(&S) -> T,
    ) -> Answer<Page<T>> {
        let list = self.list(services, key, build).await?;
        let Page { items, next } = self.by_position(&list, item)?;
        Ok(Json(Page { items, next: list.keep_after(next) }))
    }

    /// Cuts a page from the list that [`list`](Self::list) gives, and keeps the list for the next page.
    pub(super) async fn through<L: Send + Sync + 'static, T>(
        &self,
        services: &Services,
        key: impl Debug,
        build: impl Future<Output = Result<Built<L>, Problem>> + Send + 'static,
        cut: impl FnOnce(&L) -> Result<Page<T>, Problem>,
    ) -> Answer<Page<T>> {
        let list = self.list(services, key, build).await?;
        let page = cut(&list)?;
        list.keep_for(page.next.as_deref());
        Ok(Json(page))
    }
}
