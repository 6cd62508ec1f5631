//! The `auto` tuner: reads the flows whose unread bytes would make the largest error.
//!
//! Bytes that are read late land in the wrong interval, so leaving a flow unread costs about the
//! square of what it has carried. That is learned from the task's own readings, for each kind of flow.

const LEVELS: usize = 10;
/// Without a budget, the error that may be risked, as a share of the task's load.
const TOLERANCE: f32 = 0.02;
/// While reading all flows takes no more bytes than this, all are read and no error is risked.
const CHEAP_BYTES: f32 = 4_000.0;
/// What is not spent of a budget is kept for so many intervals, or until it pays for one request.
const SAVED_INTERVALS: f32 = 8.0;
/// A kind's risk follows about this many of the latest readings.
const MEMORY: f32 = 512.0;

/// What is known of a flow from its readings.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct RateHistory {
    readings: u8,
    /// Bytes an interval: in the last reading, and in the latest few.
    last: f32,
    usual: f32,
}

impl RateHistory {
    pub(super) fn is_new(&self) -> bool {
        self.readings == 0
    }
    /// The flow's kind: whether it has had no, one or more readings, and the orders of magnitude of its rates.
    fn kind(&self) -> usize {
        let level = |bytes: f32| (((bytes / 16.0 + 1.0).log2() / 2.0).ceil() as usize).min(LEVELS - 1);
        (usize::from(self.readings.min(2)) * LEVELS + level(self.last)) * LEVELS + level(self.usual)
    }
}

/// A flow that could be read.
#[derive(Debug, Clone, Copy)]
pub(super) struct Candidate {
    pub(super) id: u64,
    pub(super) history: RateHistory,
    /// The intervals since its last reading.
    pub(super) waited: f32,
    pub(super) overdue: bool,
    /// The bytes of a request for it alone.
    pub(super) price: f32,
}

#[derive(Debug)]
pub(super) struct Auto {
    /// For each kind: its readings, and the sum of their squared bytes an interval.
    risks: Vec<(f32, f32)>,
    /// The task's bytes an interval.
    load: f32,
    /// The bytes that are left of the budget.
    balance: f32,
}

impl Auto {
    pub(super) fn new() -> Self {
        Self { risks: vec![(0.0, 0.0); 3 * LEVELS * LEVELS], load: 0.0, balance: 0.0 }
    }

    /// Takes a flow's bytes over so many intervals.
    pub(super) fn learn(&mut self, history: &mut RateHistory, intervals: f32, bytes: f32) {
        let (intervals, fade) = (intervals.max(1.0), 1.0 - 1.0 / MEMORY);
        let (readings, squares) = &mut self.risks[history.kind()];
        (*readings, *squares) = (*readings * fade + 1.0, *squares * fade + bytes * bytes / intervals);
        let (last, kept) = (bytes / intervals, if history.is_new() { 0.0 } else { 0.8f32.powf(intervals) });
        *history = RateHistory {
            readings: history.readings.saturating_add(1),
            last,
            usual: history.usual * kept + last * (1.0 - kept),
        };
    }

    pub(super) fn note_load(&mut self, bytes: f32) {
        self.load += (bytes - self.load) / 8.0;
    }

    /// The squared error that is expected from leaving a flow unread. `share` is a flow's mean part of the load.
    fn risk(&self, flow: &Candidate, share: f32, has_budget: bool) -> f32 {
        let (readings, squares) = self.risks[flow.history.kind()];
        // Until there is evidence a flow is taken to go on as it was, and a new one to be as large as any.
        let guess = if flow.history.is_new() {
            self.load.max(1.0)
        } else {
            flow.history.last.max(flow.history.usual).max(share)
        };
        // A budget does not reach every flow, and bytes that are read late do little good. Most new flows send only in
        // their first interval, and a few flows that are read often tell more than many that are read seldom.
        let waited = flow.waited.max(1.0);
        let urgency = match (has_budget, flow.history.is_new()) {
            (false, _) => waited,
            (true, false) => waited.sqrt(),
            (true, true) => waited.recip(),
        };
        (squares + guess * guess) / (readings + 1.0) * urgency
    }

    /// The flows to read now. `allowance` is the budget for one interval.
    pub(super) fn choose(&mut self, flows: Vec<Candidate>, allowance: Option<f32>) -> Vec<u64> {
        let share = self.load / flows.len() as f32;
        let mut flows: Vec<_> =
            flows.into_iter().map(|flow| (self.risk(&flow, share, allowance.is_some()), flow)).collect();
        flows.sort_unstable_by(|(a, x), (b, y)| (a / x.price).total_cmp(&(b / y.price)).then(x.id.cmp(&y.id)));
        let Some(allowance) = allowance else {
            let is_cheap = flows.iter().map(|(_, flow)| flow.price).sum::<f32>() <= CHEAP_BYTES;
            let mut tolerated = if is_cheap { -1.0 } else { (self.load * TOLERANCE).powi(2) };
            flows.retain(|(risk, flow)| {
                tolerated -= if flow.overdue { 0.0 } else { *risk };
                flow.overdue || tolerated < 0.0
            });
            return flows.iter().map(|(_, flow)| flow.id).collect();
        };
        let dearest = flows.iter().map(|(_, flow)| flow.price).fold(0.0, f32::max);
        self.balance = (self.balance + allowance).min((allowance * SAVED_INTERVALS).max(dearest));
        let affordable = flows.iter().rev().take_while(|(_, flow)| {
            let enough = self.balance >= flow.price;
            self.balance -= if enough { flow.price } else { 0.0 };
            enough
        });
        affordable.map(|(_, flow)| flow.id).collect()
    }
}
