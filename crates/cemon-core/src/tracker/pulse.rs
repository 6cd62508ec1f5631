//! How likely a rule is to have counted since its last reading, learned from rules with a like history.

/// Readings without a packet that are told apart.
const QUIET: usize = 12;
const HABITS: usize = 4;
/// The odds of a history follow about this many of the latest readings.
const MEMORY: f32 = 1024.0;

/// Whether a rule had counted at each of its last readings but its first, the latest in the lowest bit.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Pulse {
    /// As bytes, so that a rule needs no padding.
    beats: [u8; 2],
    readings: u8,
}

impl Pulse {
    fn beats(self) -> u16 {
        u16::from_le_bytes(self.beats)
    }

    /// How many readings it has been quiet for, and how often it counted before. `None` if it was never read.
    fn history(self) -> Option<(usize, usize)> {
        let quiet = self.beats().trailing_zeros().min(self.readings.checked_sub(1)?.into()) as usize;
        let habit = [1, 2, 5].iter().filter(|&&beats| self.beats().count_ones() >= beats).count();
        Some((quiet.min(QUIET - 1), habit))
    }

    /// Amends the last reading by one that followed it at once.
    pub(super) fn amend(&mut self, moved: bool) {
        self.beats[0] |= u8::from(moved && self.readings > 1);
        self.readings = self.readings.max(1);
    }
}

/// For each history: the readings that followed it, and how many of them showed new packets.
#[derive(Debug, Default)]
pub(crate) struct Odds([[(f32, f32); HABITS]; QUIET]);

impl Odds {
    pub(crate) fn of(&self, pulse: Pulse) -> f32 {
        let Some((quiet, habit)) = pulse.history() else { return 1.0 };
        let (readings, moves) = self.0[quiet][habit];
        // Until there is evidence, the longer a rule has been quiet the likelier it is to stay so.
        let guess = 0.7 / (1 + quiet * quiet * 4) as f32;
        (moves + guess * 8.0) / (readings + 8.0)
    }

    pub(super) fn learn(&mut self, pulse: &mut Pulse, moved: bool) {
        if let Some((quiet, habit)) = pulse.history() {
            let (readings, moves) = &mut self.0[quiet][habit];
            let fade = 1.0 - 1.0 / MEMORY;
            (*readings, *moves) = (*readings * fade + 1.0, *moves * fade + f32::from(u8::from(moved)));
            pulse.beats = (pulse.beats() << 1 | u16::from(moved)).to_le_bytes();
        }
        pulse.readings = pulse.readings.saturating_add(1);
    }
}
