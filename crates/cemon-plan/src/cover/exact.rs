//! Branch and bound. Each node is a smaller cover of its own, so that deep nodes are cheap and
//! parts that share no element are solved apart.

use super::dual::Dual;
use super::search::round;
use super::{Budget, Choice, Cover, Rest};

/// Passes of the bound at each node.
const PASSES: u32 = 60;
/// Limits on one branch, for the stack and for memory. Past them the result is not proven.
const DEEPEST: u32 = 400;
const MOST_HELD: u64 = 60_000_000;

struct Tree<'a, 'b> {
    grain: i64,
    budget: &'a mut Budget<'b>,
    complete: bool,
    depth: u32,
    held: u64,
}

/// The cheapest choice that costs less than `upper`, if there is one, and whether the whole tree was searched.
pub(super) fn solve(
    cover: &Cover,
    prices: Vec<f64>,
    upper: i64,
    grain: i64,
    budget: &mut Budget,
) -> (Option<Choice>, bool) {
    let mut tree = Tree { grain, budget, complete: true, depth: 0, held: 0 };
    (tree.child(&cover.rest(|_| None), &prices, upper), tree.complete)
}

impl Tree<'_, '_> {
    /// Solves what is left of a cover that has these prices, and returns a choice for that cover.
    fn child(&mut self, rest: &Rest, prices: &[f64], upper: i64) -> Option<Choice> {
        Some(rest.complete(&self.node(&rest.cover, rest.prices(prices), upper - rest.taken.cost)?))
    }

    fn node(&mut self, cover: &Cover, prices: Vec<f64>, upper: i64) -> Option<Choice> {
        if cover.costs.is_empty() || upper <= 0 {
            return Some(cover.choice(Vec::new())).filter(|choice| choice.cost < upper);
        }
        if self.depth >= DEEPEST || self.held > MOST_HELD {
            self.complete = false;
            return None;
        }
        (self.depth, self.held) = (self.depth + 1, self.held + cover.size());
        let found = match halves(cover) {
            Some(first) => self.apart(cover, &prices, upper, &first),
            None => self.branch(cover, prices, upper),
        };
        (self.depth, self.held) = (self.depth - 1, self.held - cover.size());
        found
    }

    fn apart(&mut self, cover: &Cover, prices: &[f64], upper: i64, in_first: &[bool]) -> Option<Choice> {
        let [mut a, mut b] = [true, false].map(|side| cover.rest(|set| (in_first[set] != side).then_some(false)));
        // Each half has counted the other's penalties as lost. What both have lost is counted once.
        let lost = a.taken.cost - b.cover.penalties.iter().sum::<i64>();
        (a.taken.cost, b.taken.cost) = (lost, 0);
        let least = Dual::from_prices(&b.cover, b.prices(prices)).least_cost(self.grain).max(0);
        let first = self.child(&a, prices, upper - least)?;
        let second = self.child(&b, prices, upper - first.cost)?;
        Some(Choice { cost: first.cost + second.cost, sets: [first.sets, second.sets].concat() })
    }

    fn branch(&mut self, cover: &Cover, prices: Vec<f64>, mut upper: i64) -> Option<Choice> {
        let mut dual = Dual::from_prices(cover, prices);
        let mut best = None;
        let target = upper.min(cover.penalties.iter().sum::<i64>() + self.grain);
        for _ in 0..PASSES {
            if dual.least_cost(self.grain) >= upper {
                return None;
            }
            if !self.budget.spend(cover.size() + 50) {
                self.complete = false;
                return None;
            }
            dual.improve(cover, target);
        }
        let rounded = round(cover, &dual);
        if rounded.cost < upper {
            (upper, best) = (rounded.cost, Some(rounded));
        }
        // Going against a set's reduced cost raises the bound by that much.
        let grain = self.grain;
        let forced = |set: usize, upper: i64| {
            (dual.bound() + dual.reduced[set].abs() > (upper - grain) as f64).then_some(dual.reduced[set] < 0.0)
        };
        let branching_score =
            |set: &usize| (dual.shares[*set].min(1.0 - dual.shares[*set]) + 1e-3) * cover.costs[*set] as f32;
        let pivot = (0..cover.costs.len())
            .filter(|&set| forced(set, upper).is_none())
            .max_by(|a, b| branching_score(a).total_cmp(&branching_score(b)));
        let first = pivot.is_none_or(|set| dual.shares[set] > 0.5);
        for take in [first, !first].into_iter().take(if pivot.is_some() { 2 } else { 1 }) {
            if dual.least_cost(self.grain) >= upper {
                break;
            }
            let rest = cover.rest(|set| if Some(set) == pivot { Some(take) } else { forced(set, upper) });
            if let Some(better) = self.child(&rest, &dual.prices, upper) {
                (upper, best) = (better.cost, Some(better));
            }
        }
        best
    }
}

/// If the sets fall into groups that share no element: for each set, whether it is in the first half of the groups.
fn halves(cover: &Cover) -> Option<Vec<bool>> {
    let (mut group, mut groups) = (vec![u32::MAX; cover.costs.len()], 0);
    let mut visited = vec![false; cover.penalties.len()];
    for root in 0..group.len() {
        if group[root] != u32::MAX {
            continue;
        }
        let mut stack = vec![root];
        group[root] = groups;
        while let Some(set) = stack.pop() {
            let elements =
                cover.members[set].iter().filter(|&&element| !std::mem::replace(&mut visited[element as usize], true));
            for &other in elements.flat_map(|&element| &cover.holders[element as usize]) {
                if std::mem::replace(&mut group[other as usize], groups) == u32::MAX {
                    stack.push(other as usize);
                }
            }
        }
        groups += 1;
    }
    (groups > 1).then(|| group.iter().map(|&own| own < groups / 2).collect())
}
