//! What OVN's rules are for: their logical switch or router, and their stage.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use cemon_core::Engine;
use cemon_core::view::RuleGroup;
use cemon_openflow::{Dpid, Field, Match};
use cemon_sources::ovsdb::Pipelines;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Problem, Services, copy};

/// How long the first request waits for the logical flows.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, ToSchema)]
pub(super) struct Logical {
    /// The name of its logical switch or router.
    datapath: Option<String>,
    /// `switch` or `router`.
    kind: Option<&'static str>,
    /// The stage of its logical flow, such as `ls_in_acl`. Null for a rule that comes from none.
    stage: Option<String>,
}

pub(super) struct Ovn {
    pipelines: Arc<Pipelines>,
    /// The bridges that OVN programs. Other bridges may use the same fields for other things.
    bridges: Vec<Dpid>,
}

fn integration_bridges(engine: &Engine) -> Vec<Dpid> {
    let named = engine.switches().into_iter().filter(|switch| {
        switch.ports.iter().any(|it| it.port.number == cemon_openflow::PortNo::LOCAL && it.port.name == "br-int")
    });
    named.map(|switch| switch.dpid).chain(engine.directory().inventory().integration_bridge).collect()
}

impl Ovn {
    /// `None` without the southbound database.
    pub(super) async fn of(services: &Services) -> Result<Option<Self>, Problem> {
        let Some(pipelines) = services.sources.pipelines(PATIENCE).await else { return Ok(None) };
        Ok(Some(Self { pipelines, bridges: copy(services, integration_bridges).await? }))
    }

    pub(super) fn logical(&self, switch: Dpid, cookie: Option<u64>, matching: &Match) -> Option<Logical> {
        let datapath = matching.exact(Field::METADATA).and_then(|key| self.pipelines.datapaths.get(&key));
        let stage = cookie.and_then(|cookie| self.pipelines.stages.get(&cookie)?.as_deref());
        self.bridges.contains(&switch).then(|| Logical {
            datapath: datapath.map(|it| it.name.clone()),
            kind: datapath.map(|it| if it.is_router { "router" } else { "switch" }),
            stage: stage.map(str::to_owned),
        })
    }

    /// Sums groups that were made by cookie and `metadata` by what those stand for. As with a match field, rules
    /// that lack what they are grouped by are left out.
    pub(super) fn regroup(
        &self,
        groups: Vec<RuleGroup>,
        by_cookie: bool,
        [by_datapath, by_stage]: [bool; 2],
        fields: &[Field],
    ) -> Vec<(RuleGroup, Option<Logical>)> {
        let mut sums = BTreeMap::new();
        for mut group in groups {
            let Some(mut logical) = self.logical(group.switch, group.cookie, &group.matching) else { continue };
            if by_datapath && logical.datapath.is_none() || by_stage && logical.stage.is_none() {
                continue;
            }
            logical.stage.take_if(|_| !by_stage);
            // Groups are told apart by their match too, since two tenants may give their networks the same name.
            let identity = group.matching.clone();
            group.cookie.take_if(|_| !by_cookie);
            group.matching = group.matching.filtered(|field| fields.contains(&field));
            match sums.entry((group.switch, group.table, logical.clone(), group.cookie, identity)) {
                Entry::Vacant(new) => _ = new.insert((group, Some(logical))),
                Entry::Occupied(mut known) => known.get_mut().0.counts.add(group.counts),
            }
        }
        sums.into_values().collect()
    }
}
