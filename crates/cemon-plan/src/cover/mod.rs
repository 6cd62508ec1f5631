//! Planning as a weighted set cover with penalties: choose sets, and pay for each of them and for
//! each element that none of them holds. A set is a request, an element is a flow, and its penalty
//! is the cost of asking for it alone.

mod dual;
mod exact;
pub(crate) mod search;
mod state;

use crate::lists::Lists;

#[derive(Debug, Clone, Default)]
pub(crate) struct Cover {
    pub(crate) costs: Vec<i64>,
    pub(crate) penalties: Vec<i64>,
    /// The elements of each set, and the sets of each element.
    pub(crate) members: Lists<u32>,
    pub(crate) holders: Lists<u32>,
}

/// Some sets, and what the cover costs with them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Choice {
    pub(crate) cost: i64,
    pub(crate) sets: Vec<u32>,
}

/// What is left of a cover when some sets are decided.
pub(crate) struct Rest {
    pub(crate) cover: Cover,
    /// The sets and elements of the whole cover that those of the rest stand for.
    pub(crate) sets: Vec<u32>,
    pub(crate) elements: Vec<u32>,
    /// The sets taken, with their costs and the penalties that can no longer be avoided.
    pub(crate) taken: Choice,
}

/// The steps that a search may still take.
pub(crate) struct Budget<'a> {
    left: u64,
    /// Steps until the caller is asked again whether to stop.
    until_asked: u64,
    stop: &'a dyn Fn() -> bool,
}

impl<'a> Budget<'a> {
    pub(crate) fn new(steps: u64, stop: &'a dyn Fn() -> bool) -> Self {
        Self { left: steps, until_asked: 0, stop }
    }

    pub(crate) fn left(&self) -> u64 {
        self.left
    }

    /// Spends steps, and returns whether any are left.
    pub(crate) fn spend(&mut self, steps: u64) -> bool {
        (self.left, self.until_asked) = (self.left.saturating_sub(steps), self.until_asked.saturating_sub(steps));
        if self.until_asked == 0 {
            (self.until_asked, self.left) = (100_000, if (self.stop)() { 0 } else { self.left });
        }
        self.left > 0
    }
}

impl Rest {
    /// The rest's part of the prices of the whole cover.
    pub(crate) fn prices(&self, whole: &[f64]) -> Vec<f64> {
        self.elements.iter().map(|&element| whole[element as usize]).collect()
    }
    /// Turns `inner`, a rest of this rest, into a rest of the whole cover.
    pub(crate) fn narrowed(&self, inner: Self) -> Self {
        let sets = inner.sets.iter().map(|&set| self.sets[set as usize]).collect();
        let elements = inner.elements.iter().map(|&element| self.elements[element as usize]).collect();
        Self { taken: self.complete(&inner.taken), cover: inner.cover, sets, elements }
    }

    /// A choice for the rest, as one for the whole cover.
    pub(crate) fn complete(&self, choice: &Choice) -> Choice {
        let sets = choice.sets.iter().map(|&set| self.sets[set as usize]).chain(self.taken.sets.iter().copied());
        Choice { cost: self.taken.cost + choice.cost, sets: sets.collect() }
    }
}

impl Cover {
    pub(crate) fn new(costs: Vec<i64>, penalties: Vec<i64>, holders: Lists<u32>) -> Self {
        Self { members: holders.transposed(costs.len()), costs, penalties, holders }
    }

    /// The steps in one pass over the cover. Effort is counted in these, so that plans do not depend on the machine.
    pub(crate) fn size(&self) -> u64 {
        (self.members.items().len() + self.costs.len() + self.penalties.len()) as u64
    }

    /// Every choice costs a multiple of this.
    pub(crate) fn grain(&self) -> i64 {
        let gcd = |mut a: i64, &(mut b): &i64| {
            while a != 1 && b != 0 {
                (a, b) = (b, a % b);
            }
            a
        };
        self.costs.iter().chain(&self.penalties).fold(0, gcd).max(1)
    }

    pub(crate) fn choice(&self, sets: Vec<u32>) -> Choice {
        let mut unpaid = self.penalties.clone();
        sets.iter().flat_map(|&set| &self.members[set as usize]).for_each(|&element| unpaid[element as usize] = 0);
        Choice { cost: sets.iter().map(|&set| self.costs[set as usize]).chain(unpaid).sum(), sets }
    }

    /// Takes the sets that are decided `true`, and drops those decided `false` or no longer worth their cost.
    pub(crate) fn rest(&self, decided: impl Fn(usize) -> Option<bool>) -> Rest {
        let mut open = vec![true; self.penalties.len()];
        let mut taken = Choice { cost: 0, sets: Vec::new() };
        for set in (0..self.costs.len()).filter(|&set| decided(set) == Some(true)) {
            self.members[set].iter().for_each(|&element| open[element as usize] = false);
            taken.sets.push(set as u32);
            taken.cost += self.costs[set];
        }
        let worth = |set: usize| {
            self.members[set]
                .iter()
                .map(|&e| if open[e as usize] { self.penalties[e as usize] } else { 0 })
                .sum::<i64>()
        };
        let sets: Vec<u32> = (0..self.costs.len())
            .filter(|&set| decided(set).is_none() && worth(set) > self.costs[set])
            .map(|set| set as u32)
            .collect();
        let mut index = vec![u32::MAX; self.costs.len()];
        (0..).zip(&sets).for_each(|(new, &old)| index[old as usize] = new);

        let (mut elements, mut holders) = (Vec::new(), Lists::default());
        for element in (0..open.len()).filter(|&element| open[element]) {
            let left = self.holders[element].iter().map(|&set| index[set as usize]).filter(|&set| set != u32::MAX);
            if left.clone().next().is_some() {
                holders.push(left);
                elements.push(element as u32);
            } else {
                taken.cost += self.penalties[element];
            }
        }
        let costs = sets.iter().map(|&set| self.costs[set as usize]).collect();
        let penalties = elements.iter().map(|&element| self.penalties[element as usize]).collect();
        Rest { cover: Self::new(costs, penalties, holders), sets, elements, taken }
    }
}
