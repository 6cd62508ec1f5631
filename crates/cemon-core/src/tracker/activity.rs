//! How likely a rule is to have counted since its last reading, learned from rules with a like history and
//! protocol.

use cemon_openflow::{Field, Match};

use crate::base::Selection;

/// The lengths of a run of readings without packets that are told apart.
const QUIET: usize = 12;
const FREQUENCIES: usize = 4;
/// TCP, UDP and ICMP are told apart from each other and from the rest, since most flows of the last two are one packet.
const PROTOCOLS: usize = 4;
/// The odds of a history follow about as many of the latest readings as there are flows, and at least this many. With
/// fewer, nothing could show that thousands of rules are all likely to stay idle.
const MEMORY: f32 = 1024.0;
/// Sums stop fading here, since processors are slow with subnormal numbers.
const TINY: f32 = 1e-9;
/// The first guess weighs as much as so many readings.
const GUESSED: f32 = 8.0;
/// Odds below this are corrected by what the rule's own switch has shown. Wakes on all switches are in the odds
/// already, and do not raise them again.
const UNLIKELY: f32 = 0.25;

/// Whether a rule had counted at each of its last readings but its first, the latest in the lowest bit.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Activity {
    /// The bits are kept as two bytes, so that a rule needs no padding.
    bits: [u8; 2],
    /// For the same reason, this has the number of readings in its four highest bits, the rule's protocol in the next two,
    /// and the kind of the last reading in the lowest two.
    state: u8,
}

impl Activity {
    pub(super) fn new(headers: &Match) -> Self {
        let protocol = match headers.exact(Field::IP_PROTO) {
            Some(6) => 1,
            Some(17) => 2,
            Some(1 | 58) => 3,
            _ => 0,
        };
        Self { bits: [0; 2], state: protocol << 2 }
    }

    pub(super) fn readings(self) -> u8 {
        self.state >> 4
    }

    fn protocol(self) -> usize {
        usize::from(self.state >> 2 & 3)
    }

    /// The kind of request whose answer was last counted.
    pub(super) fn selection(self) -> Selection {
        Selection::EACH[usize::from(self.state & 3)]
    }

    pub(super) fn set_selection(&mut self, selection: Selection) {
        self.state = self.state & !3 | selection as u8;
    }

    pub(super) fn count_reading(&mut self) {
        self.state = self.state.checked_add(1 << 4).unwrap_or(self.state);
    }

    /// Has a rule that was never read count as one that is always busy, until its first reading.
    pub(super) fn expect_packets(&mut self) {
        self.bits = [u8::MAX; 2];
    }

    fn bits(self) -> u16 {
        u16::from_le_bytes(self.bits)
    }

    /// How many readings it has been quiet for, and how often it counted before. `None` if it was never read.
    fn history(self) -> Option<(usize, usize)> {
        let quiet = self.bits().trailing_zeros().min(self.readings().checked_sub(1)?.into()) as usize;
        let frequency = [1, 2, 5].iter().filter(|&&bits| self.bits().count_ones() >= bits).count();
        Some((quiet.min(QUIET - 1), frequency))
    }

    /// Amends the last reading by one that followed it at once.
    pub(super) fn amend(&mut self, moved: bool) {
        self.bits = if self.readings() <= 1 { [0; 2] } else { self.bits };
        self.bits[0] |= u8::from(moved && self.readings() > 1);
        if self.readings() == 0 {
            self.count_reading();
        }
    }
}

#[derive(Debug)]
pub(super) struct Odds {
    /// For each history: the readings that followed it, and how many of them showed new packets.
    by_history: [[[(f32, f32); FREQUENCIES]; QUIET]; PROTOCOLS],
    /// The wakes on all switches together.
    wakes: Wakes,
}

impl Default for Odds {
    /// Until there is evidence, the longer a rule has been quiet the likelier it is to stay so.
    fn default() -> Self {
        let guess = |quiet: usize| (GUESSED, GUESSED * 0.7 / (1 + quiet * quiet * 4) as f32);
        Self {
            by_history: [std::array::from_fn(|quiet| [guess(quiet); FREQUENCIES]); PROTOCOLS],
            wakes: Wakes::default(),
        }
    }
}

/// How often the quiet rules of one switch have counted, and how often their odds said that they would.
#[derive(Debug, Default)]
pub(super) struct Wakes {
    seen: f32,
    expected: f32,
}

impl Wakes {
    fn ratio(&self) -> f32 {
        (self.seen + 1.0) / (self.expected + 1.0)
    }

    fn add(&mut self, seen: f32, odds: f32, fade: f32) {
        *self = Self { seen: (self.seen * fade + seen).max(TINY), expected: self.expected * fade + odds };
    }
}

impl Odds {
    pub(super) fn of(&self, activity: Activity, wakes: &Wakes) -> f32 {
        let Some((quiet, frequency)) = activity.history() else { return 1.0 };
        let mut odds = f32::INFINITY;
        // Rules that began together reach each history together. Until one has its own evidence, it is taken to be no
        // busier than the one before.
        for by_frequency in self.by_history[activity.protocol()][..=quiet].iter().rev() {
            let (readings, moves) = by_frequency[frequency];
            odds = odds.min(moves / readings);
            if readings > GUESSED * 2.0 {
                break;
            }
        }
        match odds {
            odds @ ..UNLIKELY => (odds * wakes.ratio() / self.wakes.ratio().max(1.0)).min(1.0),
            odds => odds,
        }
    }

    pub(super) fn learn(&mut self, activity: &mut Activity, wakes: &mut Wakes, moved: bool, flows: usize) {
        if let Some((quiet, frequency)) = activity.history() {
            activity.bits = if activity.readings() == 1 { [0; 2] } else { activity.bits };
            let (readings, moves) = &mut self.by_history[activity.protocol()][quiet][frequency];
            let (fade, seen) = (1.0 - 1.0 / MEMORY.max(flows as f32), f32::from(u8::from(moved)));
            if *moves < *readings * UNLIKELY {
                [wakes, &mut self.wakes].into_iter().for_each(|wakes| wakes.add(seen, *moves / *readings, fade));
            }
            (*readings, *moves) = (*readings * fade + 1.0, (*moves * fade + seen).max(TINY));
            activity.bits = (activity.bits() << 1 | u16::from(moved)).to_le_bytes();
        }
        activity.count_reading();
    }
}
