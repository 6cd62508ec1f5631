//! How likely a rule is to have counted since its last reading, learned from rules with a like history.

use crate::base::Selection;

/// The lengths of a run of readings without packets that are told apart.
const QUIET: usize = 12;
const FREQUENCIES: usize = 4;
/// The odds of a history follow about this many of the latest readings.
const MEMORY: f32 = 1024.0;

/// Whether a rule had counted at each of its last readings but its first, the latest in the lowest bit.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Activity {
    /// The bits are kept as two bytes, so that a rule needs no padding.
    bits: [u8; 2],
    /// For the same reason, this has both the number of readings and, in its two lowest bits, the last one's kind.
    state: u8,
}

impl Activity {
    fn readings(self) -> u8 {
        self.state >> 2
    }

    /// The kind of request whose answer was last counted.
    pub(super) fn selection(self) -> Selection {
        Selection::EACH[usize::from(self.state & 3)]
    }

    pub(super) fn set_selection(&mut self, selection: Selection) {
        self.state = self.state & !3 | selection as u8;
    }

    fn count_reading(&mut self) {
        self.state = self.state.checked_add(1 << 2).unwrap_or(self.state);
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
        self.bits[0] |= u8::from(moved && self.readings() > 1);
        if self.readings() == 0 {
            self.count_reading();
        }
    }
}

/// For each history: the readings that followed it, and how many of them showed new packets.
#[derive(Debug, Default)]
pub(super) struct Odds([[(f32, f32); FREQUENCIES]; QUIET]);

impl Odds {
    pub(super) fn of(&self, activity: Activity) -> f32 {
        let Some((quiet, frequency)) = activity.history() else { return 1.0 };
        let (readings, moves) = self.0[quiet][frequency];
        // Until there is evidence, the longer a rule has been quiet the likelier it is to stay so.
        let guess = 0.7 / (1 + quiet * quiet * 4) as f32;
        (moves + guess * 8.0) / (readings + 8.0)
    }

    pub(super) fn learn(&mut self, activity: &mut Activity, moved: bool) {
        if let Some((quiet, frequency)) = activity.history() {
            let (readings, moves) = &mut self.0[quiet][frequency];
            let fade = 1.0 - 1.0 / MEMORY;
            (*readings, *moves) = (*readings * fade + 1.0, *moves * fade + f32::from(u8::from(moved)));
            activity.bits = (activity.bits() << 1 | u16::from(moved)).to_le_bytes();
        }
        activity.count_reading();
    }
}
