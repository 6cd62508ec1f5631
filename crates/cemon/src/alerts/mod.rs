//! Opens and closes alerts by thresholds, finds who is behind them and behind anomalies, and passes both on.

mod alertmanager;
mod budget;
mod judge;
mod notices;
mod rates;
mod talkers;
mod threshold;
mod watcher;

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use self::alertmanager::Alertmanager;
pub(crate) use self::alertmanager::Url;
pub(crate) use self::notices::summary;
pub(crate) use self::talkers::largest;
pub(crate) use self::threshold::{Keys, Level, Subject, Threshold};
pub(crate) use self::watcher::{Surroundings, watch};
use crate::base::failure::Failure;
use crate::base::locked;
use crate::schema::records::{Alert, Talker};

/// The alerts and anomalies that are kept in memory, beside those that are open.
const MOST_KEPT: usize = 1_000;

#[derive(Debug, Default)]
struct Recent {
    alerts: BTreeMap<u64, Alert>,
    /// Those of anomalies, by their ids.
    talkers: BTreeMap<u64, Vec<Talker>>,
}

/// What the rest of the daemon sees of alerts.
#[derive(Debug, Clone)]
pub(crate) struct Alerts {
    recent: Arc<Mutex<Recent>>,
    receivers: Vec<Alertmanager>,
    pub(crate) thresholds: watch::Sender<Arc<[Threshold]>>,
}

impl Alerts {
    pub(crate) fn new(alertmanagers: &[Url]) -> Result<Self, Failure> {
        let receivers = alertmanagers.iter().cloned().map(Alertmanager::start).collect::<Result<_, _>>()?;
        Ok(Self { recent: Arc::default(), receivers, thresholds: watch::Sender::default() })
    }

    /// The open alerts and the latest others, oldest first.
    pub(crate) fn recent(&self) -> Vec<Alert> {
        locked(&self.recent).alerts.values().cloned().collect()
    }

    pub(crate) fn open_count(&self) -> usize {
        locked(&self.recent).alerts.values().filter(|alert| alert.ended.is_none()).count()
    }

    /// `None` while they are still being looked for.
    pub(crate) fn talkers_of(&self, anomaly: u64) -> Option<Vec<Talker>> {
        locked(&self.recent).talkers.get(&anomaly).cloned()
    }

    /// Why alerts are not delivered just now.
    pub(crate) fn fault(&self) -> Option<String> {
        self.receivers.iter().find_map(Alertmanager::fault)
    }

    fn keep(&self, alert: Alert) {
        let alerts = &mut locked(&self.recent).alerts;
        alerts.insert(alert.id, alert);
        let ended = alerts.values().take_while(|_| alerts.len() > MOST_KEPT).find(|alert| alert.ended.is_some());
        if let Some(id) = ended.map(|alert| alert.id) {
            alerts.remove(&id);
        }
    }

    fn keep_talkers(&self, anomaly: u64, talkers: Vec<Talker>) {
        let all = &mut locked(&self.recent).talkers;
        all.insert(anomaly, talkers);
        if all.len() > MOST_KEPT {
            all.pop_first();
        }
    }
}
