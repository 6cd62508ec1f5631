//! Finds a cheap choice, and a bound on how cheap any can be.
//!
//! 1. Each start is improved by flipping single sets.
//! 2. The bound is raised. Its fractional optimum is rounded, and followed if it is nearly whole.
//! 3. A small cover is solved exactly.
//! 4. What gap remains is worked on by annealing: a random set is flipped, the others adjust to it,
//!    and the result is kept or undone. Flipping single sets alone cannot trade one large reply for many small ones.

use super::dual::Dual;
use super::state::State;
use super::{Budget, Choice, Cover, Rest, exact};
use crate::random::Random;

/// A choice this close to the bound is not worked on further.
const CLOSE_ENOUGH: f64 = 0.0003;
/// Annealing leaves out sets whose reduced cost is above this share of their cost.
const CORE: f64 = 0.4;
/// The shares of worse results that annealing keeps, at its start and at its end.
const HOT: f64 = 0.15;
const COLD: f64 = 0.02;
/// Passes of the bound between two roundings.
const PASSES: u64 = 25;
/// Within this gap the fractional optimum is near enough to a whole one to be followed.
const NEARLY_WHOLE: f64 = 0.06;
/// While the fractional optimum is followed, a set is taken if its share is at least this.
const SURE: f32 = 0.95;
/// Covers up to this size are tried exactly.
const SMALL: u64 = 5_000;

pub(crate) struct Search<'a> {
    cover: &'a Cover,
    /// What every choice costs on top, which belongs to the gap's denominator.
    constant: i64,
    grain: i64,
    dual: Dual,
    pub(crate) best: Choice,
    proven: bool,
}

/// Flips sets until none lowers the cost.
pub(crate) fn descend(cover: &Cover, sets: &[u32]) -> Choice {
    let mut state = State::new(cover, sets);
    state.descend(None, &mut Vec::new());
    state.choice()
}

/// Takes the sets of which the fractional optimum takes most, and descends from there.
pub(super) fn round(cover: &Cover, dual: &Dual) -> Choice {
    descend(cover, &(0..cover.costs.len() as u32).filter(|&set| dual.shares[set as usize] > 0.5).collect::<Vec<_>>())
}

impl<'a> Search<'a> {
    /// Starts a search. Its result is never dearer than a start, nor than taking no set.
    pub(crate) fn new(cover: &'a Cover, constant: i64, starts: Vec<Vec<u32>>) -> Self {
        let mut search = Self {
            cover,
            constant,
            grain: cover.grain(),
            dual: Dual::new(cover),
            best: cover.choice(Vec::new()),
            proven: false,
        };
        let mut starts: Vec<_> =
            starts.into_iter().filter(|sets| !sets.is_empty()).map(|sets| cover.choice(sets)).collect();
        starts.sort_by_key(|start| start.cost);
        starts.push(search.best.clone());
        for (index, start) in starts.iter().enumerate() {
            // Where the cheapest start is this good, the others cannot matter.
            if index == 0 || search.gap() > 0.01 {
                search.offer(descend(cover, &start.sets));
            }
        }
        search
    }

    fn offer(&mut self, choice: Choice) {
        if choice.cost < self.best.cost {
            self.best = choice;
        }
    }

    /// A lower bound on the cost of any choice.
    pub(crate) fn bound(&self) -> i64 {
        if self.proven { self.best.cost } else { self.dual.least_cost(self.grain).clamp(0, self.best.cost) }
    }

    fn gap(&self) -> f64 {
        (self.best.cost - self.bound()) as f64 / (self.best.cost + self.constant).max(1) as f64
    }

    pub(crate) fn run(&mut self, effort: f64, seed: u64, stop: &dyn Fn() -> bool) {
        let (size, sets) = (self.cover.size(), self.cover.costs.len() as f64);
        // A step takes longer in a cover that does not fit the processor's caches.
        let budget = |steps: f64| Budget::new((steps * effort / (1.0 + size as f64 / 3e6)) as u64, stop);
        // Within 1% of the bound there is less to find.
        let promise = |gap: f64| (gap * 100.0).min(1.0);
        // Long paths make a cover large, and it needs as many passes all the same.
        let passes = (250.0 * size as f64).clamp(1.2e8, 8e8);
        self.raise_bound(&mut budget(passes), effort.max(1.0));
        if self.gap() < NEARLY_WHOLE {
            self.dive(&mut budget(passes.max(2e8) * promise(self.gap())));
        }
        if size <= SMALL {
            self.prove(&mut budget(5e6));
        }
        if self.gap() > CLOSE_ENOUGH {
            let steps = (1e8 + 1e5 * sets).min(4e8).min(size as f64 * 1e5) * promise(self.gap());
            self.anneal_core(&mut budget(steps), seed);
        }
    }

    fn raise_bound(&mut self, budget: &mut Budget, patience: f64) {
        while self.gap() > CLOSE_ENOUGH && !self.dual.has_stalled() {
            let before = self.dual.bound();
            for _ in 0..PASSES {
                if !budget.spend(self.cover.size()) {
                    return;
                }
                self.dual.improve(self.cover, self.best.cost);
            }
            self.offer(round(self.cover, &self.dual));
            if (self.dual.bound() - before) * 100.0 * patience < self.best.cost as f64 - self.dual.bound() {
                return;
            }
        }
    }

    /// Takes the sets that the fractional optimum is surest of, solves what is left anew, and so on.
    fn dive(&mut self, budget: &mut Budget) {
        let mut deeper: Option<(Rest, Dual)> = None;
        while self.gap() > CLOSE_ENOUGH {
            let (cover, dual) = deeper.as_ref().map_or((self.cover, &self.dual), |(rest, dual)| (&rest.cover, dual));
            let Some(surest) =
                dual.shares.iter().copied().reduce(f32::max).filter(|_| budget.left() > 30 * cover.size())
            else {
                return;
            };
            let hopeless =
                |set: usize| dual.shares[set] < 0.01 && dual.reduced[set] > CORE / 4.0 * cover.costs[set] as f64;
            let rest = cover.rest(|set| {
                if dual.shares[set] >= surest.min(SURE) { Some(true) } else { hopeless(set).then_some(false) }
            });
            let mut dual = Dual::from_prices(&rest.cover, rest.prices(&dual.prices));
            let rest = match deeper {
                Some((outer, _)) => outer.narrowed(rest),
                None => rest,
            };
            let target = descend(&rest.cover, &[]).cost;
            for _ in 0..2 * PASSES {
                budget.spend(rest.cover.size() + 50);
                dual.improve(&rest.cover, target);
            }
            let found = rest.complete(&round(&rest.cover, &dual));
            if found.cost < self.best.cost {
                self.offer(descend(self.cover, &found.sets));
            }
            if rest.taken.cost + dual.least_cost(self.grain) >= self.best.cost {
                return;
            }
            deeper = Some((rest, dual));
        }
    }

    /// Branches and bounds until the best choice is proven or the budget is spent.
    pub(crate) fn prove(&mut self, budget: &mut Budget) {
        if self.gap() > 0.0 {
            let (better, complete) =
                exact::solve(self.cover, self.dual.prices.clone(), self.best.cost, self.grain, budget);
            better.into_iter().for_each(|choice| self.offer(choice));
            self.proven = complete;
        }
    }

    fn anneal_core(&mut self, budget: &mut Budget, seed: u64) {
        let cover = self.cover;
        if budget.left() < 10 * cover.size() {
            return;
        }
        let mut taken = vec![false; cover.costs.len()];
        self.best.sets.iter().for_each(|&set| taken[set as usize] = true);
        let core =
            cover.rest(|set| (!taken[set] && self.dual.reduced[set] > CORE * cover.costs[set] as f64).then_some(false));
        let start: Vec<u32> =
            (0..).zip(&core.sets).filter(|&(_, &set)| taken[set as usize]).map(|(index, _)| index).collect();
        if !core.sets.is_empty() {
            let found = anneal(&core.cover, &start, budget, &mut Random::new(seed));
            self.offer(descend(cover, &core.complete(&found).sets));
        }
    }
}

fn anneal(cover: &Cover, start: &[u32], budget: &mut Budget, random: &mut Random) -> Choice {
    let mut state = State::new(cover, start);
    let (steps, mut best) = (budget.left() as f64, state.cost);
    // The flips of this move, and all flips since the best choice.
    let (mut log, mut trail) = (Vec::new(), Vec::new());
    let mut temperature = 0.03 * state.cost as f64 / start.len().max(1) as f64;
    while budget.spend(std::mem::take(&mut state.steps)) {
        let (set, before) = (random.below(cover.costs.len()) as u32, state.cost);
        log.clear();
        log.push(set);
        state.flip(set);
        state.descend(Some(set), &mut log);
        let worse = (state.cost - before) as f64;
        let keep = worse <= -temperature * random.unit().ln();
        if worse > 0.0 {
            // The temperature is steered by the share of worse results kept, so it suits any scale of costs.
            let share = COLD * (HOT / COLD).powf(budget.left() as f64 / steps);
            temperature *= 1.0 + 0.002 * (1.0 - f64::from(keep) / share);
        }
        if !keep {
            log.iter().rev().for_each(|&set| state.flip(set));
            state.promising.clear();
        } else if state.cost < best {
            (best, _) = (state.cost, trail.clear());
        } else {
            trail.extend_from_slice(&log);
        }
    }
    trail.iter().for_each(|&set| state.chosen[set as usize] ^= true);
    Choice { cost: best, sets: state.choice().sets }
}
