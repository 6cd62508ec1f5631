//! Lower bounds, by Lagrangian relaxation and the volume algorithm of Barahona and Anbil.
//!
//! Give each element a price between zero and its penalty. Any choice then costs at least the sum of
//! the prices, less what the sets that are worth more than they cost would gain. The algorithm
//! raises that bound, and learns on the way how much of each set a fractional optimum takes.

use super::Cover;

#[derive(Debug, Clone)]
pub(crate) struct Dual {
    /// The best prices so far, and their bound.
    pub(crate) prices: Vec<f64>,
    bound: f64,
    /// For each set, its cost less the prices of its elements.
    pub(crate) reduced: Vec<f64>,
    /// For each set, its share in the fractional optimum.
    pub(crate) shares: Vec<f32>,
    /// For each element, how far the shares are from covering it once.
    direction: Vec<f32>,
    step: f64,
    failures: u32,
    trial: (Vec<f64>, Vec<f64>, Vec<f32>),
}

impl Dual {
    /// Starts from prices at which no set gains: each set's cost is spread over its elements by their penalties.
    pub(crate) fn new(cover: &Cover) -> Self {
        let worth = |members: &[u32]| {
            members.iter().map(|&element| cover.penalties[element as usize]).sum::<i64>().max(1) as f64
        };
        let ratios: Vec<f64> =
            cover.members.iter().zip(&cover.costs).map(|(members, &cost)| cost as f64 / worth(members)).collect();
        let least = |holders: &[u32]| holders.iter().map(|&set| ratios[set as usize]).fold(1.0, f64::min);
        Self::from_prices(
            cover,
            cover
                .holders
                .iter()
                .zip(&cover.penalties)
                .map(|(holders, &penalty)| least(holders) * penalty as f64)
                .collect(),
        )
    }

    pub(crate) fn from_prices(cover: &Cover, prices: Vec<f64>) -> Self {
        let (mut reduced, mut direction) = (vec![0.0; cover.costs.len()], vec![0.0; prices.len()]);
        let bound = evaluate(cover, &prices, &mut reduced, &mut direction);
        let shares = reduced.iter().map(|&reduced| f32::from(reduced < 0.0)).collect();
        let trial = (prices.clone(), reduced.clone(), direction.clone());
        Self { prices, bound, reduced, shares, direction, step: 0.1, failures: 0, trial }
    }

    /// The bound, less a margin for rounding errors.
    pub(crate) fn bound(&self) -> f64 {
        self.bound - self.bound.abs() * 1e-11 - 1e-6
    }

    /// The least cost that the bound allows, when all costs are multiples of `grain`.
    pub(crate) fn least_cost(&self, grain: i64) -> i64 {
        (self.bound() / grain as f64).ceil() as i64 * grain
    }

    pub(crate) fn has_stalled(&self) -> bool {
        self.step < 2e-4
    }

    /// Makes one pass over the cover. `target` is the cost of a known choice.
    pub(crate) fn improve(&mut self, cover: &Cover, target: i64) {
        let (prices, reduced, slack) = &mut self.trial;
        // An element that stands for many flows moves as far as they would together.
        let free = |price: f64, penalty: i64, direction: f32| {
            let blocked = direction > 0.0 && price >= penalty as f64 || direction < 0.0 && price <= 0.0;
            if blocked { 0.0 } else { f64::from(direction) }
        };
        let elements = || self.prices.iter().zip(&cover.penalties).zip(&self.direction);
        let norm: f64 = elements()
            .map(|((&price, &penalty), &direction)| free(price, penalty, direction).powi(2) * penalty as f64)
            .sum();
        if norm < 1e-9 {
            self.step = 0.0;
            return;
        }
        let length = self.step * (target as f64 - self.bound).max(1.0) / norm;
        for (new, ((&price, &penalty), &direction)) in prices.iter_mut().zip(elements()) {
            *new = (price + length * penalty as f64 * f64::from(direction)).clamp(0.0, penalty as f64);
        }
        let bound = evaluate(cover, prices, reduced, slack);

        // The new direction is the shortest mix of the old one and the new slack, within limits.
        let (mut old_old, mut old_new, mut new_new) = (0.0, 0.0, 0.0);
        for (((&price, &penalty), &old), &new) in elements().zip(&*slack) {
            let (old, new) = (free(price, penalty, old), free(price, penalty, new));
            (old_old, old_new, new_new) = (old_old + old * old, old_new + old * new, new_new + new * new);
        }
        let shortest = (old_old - old_new) / (old_old - 2.0 * old_new + new_new).max(1e-12);
        let mix = shortest.clamp(0.02, 0.2) as f32;
        self.direction.iter_mut().zip(&*slack).for_each(|(old, new)| *old += mix * (new - *old));
        self.shares
            .iter_mut()
            .zip(&*reduced)
            .for_each(|(share, &reduced)| *share += mix * (f32::from(reduced < 0.0) - *share));

        if bound > self.bound {
            std::mem::swap(&mut self.prices, prices);
            std::mem::swap(&mut self.reduced, reduced);
            (self.bound, self.failures) = (bound, 0);
            self.step = (self.step * if old_new >= 0.0 { 1.3 } else { 1.0 }).min(2.0);
        } else {
            self.failures += 1;
            self.step *= if self.failures.is_multiple_of(4) { 0.66 } else { 1.0 };
        }
    }
}

/// Returns the bound at these prices. `slack` gets, for each element, one less the sets that gain and hold it.
fn evaluate(cover: &Cover, prices: &[f64], reduced: &mut [f64], slack: &mut [f32]) -> f64 {
    let mut bound: f64 = prices.iter().sum();
    slack.fill(1.0);
    for ((members, &cost), reduced) in cover.members.iter().zip(&cover.costs).zip(reduced) {
        *reduced = cost as f64 - members.iter().map(|&element| prices[element as usize]).sum::<f64>();
        if *reduced < 0.0 {
            bound += *reduced;
            members.iter().for_each(|&element| slack[element as usize] -= 1.0);
        }
    }
    bound
}
