//! Sums the stored rows of each source into *entries*: the finest groups that a question needs.
//!
//! Entries lie in *strata*. A stratum is a link, a switch or the whole network, and within it the sources count the same
//! packets. So one source is chosen for each, and the strata can then be put side by side.

use cemon_core::Endpoint;
use cemon_core::traffic::{Conversation, Count, Outcome};
use cemon_openflow::Dpid;
use foldhash::{HashMap, HashSet};
use indexmap::{IndexMap, IndexSet};
use rusqlite::Result;
use smallvec::{SmallVec, smallvec};

use super::cells::{Cells, Party, places};
use super::dimension::{Cell, Dimension};
use super::scope::Judge;
use super::{Question, Shared};
use crate::store::slices::key::{self, Counted};
use crate::store::slices::{Kind, Part, Reader};

/// The entries that one source can have. What would be in further ones is in an entry that has no values.
const MOST_ENTRIES: usize = 500_000;
/// The keys whose entries are remembered at once.
const MOST_KEYS: usize = 200_000;

const PLACES: [Dimension; 2] = [Dimension::Link, Dimension::Switch];
const MET: Option<Cell> = Some(Cell::Number(1));
const FAILED: Option<Cell> = Some(Cell::Number(0));

type Hasher = foldhash::fast::RandomState;

/// What a stratum is for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Purpose {
    /// It gives the answer's total and no groups. Where groups are links or switches, their sum is not the total.
    pub(super) is_total: bool,
    /// It is only looked into, for what pairs of hosts have sent anywhere.
    pub(super) is_lookup: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Stratum {
    /// Its link and its switch, as far as the question has those.
    pub(super) places: [Option<Cell>; 2],
    /// Whether it is the part of the network of which the flow cache and the rules that name pairs know nothing.
    pub(super) is_beyond: bool,
    pub(super) purpose: Purpose,
}

/// The verdict of each filter and then the value in each dimension, links and switches apart. What the source did not see
/// is `None`.
pub(super) type Values = SmallVec<[Option<Cell>; 2]>;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Entry {
    pub(super) stratum: u32,
    /// The number of its pair, or 0 if pairs are not told apart.
    pub(super) pair: u32,
    pub(super) values: Values,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Sum {
    pub(super) count: Count,
    /// The packets that were really seen.
    pub(super) samples: f64,
}

/// The numbers of the entries that a stored key adds to, and its sampling rate.
type Membership = (SmallVec<[u32; 2]>, u32);

/// The entries of one kind of slice.
pub(super) struct Source {
    pub(super) kind: Kind,
    pub(super) entries: IndexMap<Entry, Sum, Hasher>,
    /// Each block has most keys again, so a key is decoded only once.
    known: HashMap<Box<[u8]>, Membership>,
}

impl Source {
    pub(super) fn has_rows(&self) -> bool {
        !self.known.is_empty()
    }
}

/// Where in [`Values`] a question's filters and dimensions are.
pub(super) struct Shape {
    pub(super) filters: Vec<(Dimension, Cell)>,
    /// The dimension of each value.
    pub(super) dimensions: Vec<Dimension>,
}

impl Shape {
    pub(super) fn is_rejected(&self, values: &Values) -> bool {
        values[..self.filters.len()].contains(&FAILED)
    }

    pub(super) fn is_selected(&self, values: &Values) -> bool {
        values[..self.filters.len()].iter().all(|verdict| *verdict == MET)
    }

    /// Whether nothing more needs to be known of these packets.
    pub(super) fn is_complete(&self, values: &Values) -> bool {
        self.is_rejected(values) || values.iter().all(Option::is_some)
    }
}

pub(super) struct Entries<'a> {
    question: &'a Question,
    cells: Cells<'a>,
    judge: Judge<'a>,
    pub(super) shape: Shape,
    pub(super) strata: IndexSet<Stratum, Hasher>,
    pub(super) pairs: IndexSet<[Party; 2], Hasher>,
    pub(super) sources: Vec<Source>,
    /// Whether an exporter's rows can fill in those of another source, so that pairs have to be told apart.
    has_details: bool,
    has_others: bool,
    /// The switches and the pairs of hosts of the first source, if there are others.
    covered: (HashSet<Dpid>, HashSet<[Party; 2]>),
}

/// A pair by its Ethernet addresses alone, and by its IP addresses alone, as far as it has both of either.
fn spellings(pair: [Party; 2]) -> impl Iterator<Item = [Party; 2]> {
    let is_whole = |pair: &[Party; 2]| pair.iter().all(|party| *party != (None, None));
    [pair.map(|(mac, _)| (mac, None)), pair.map(|(_, address)| (None, address))].into_iter().filter(is_whole)
}

impl<'a> Entries<'a> {
    /// `kinds` are those that have slices in the range, the conversations first.
    pub(super) fn new(question: &'a Question, shared: &'a Shared, kinds: &[Kind]) -> Self {
        let filters = Vec::from_iter(question.filters.iter().filter(|(it, _)| !PLACES.contains(it)).cloned());
        let groups = question.group_by.iter().copied().filter(|it| !PLACES.contains(it));
        let dimensions = filters.iter().map(|&(dimension, _)| dimension).chain(groups).collect();
        let source = |&kind| Source { kind, entries: IndexMap::default(), known: HashMap::default() };
        Self {
            question,
            cells: Cells::new(question, shared),
            judge: question.scope.judge(question.during.clone()).counting_arrivals(question.is_about_arrivals()),
            shape: Shape { filters, dimensions },
            strata: IndexSet::default(),
            pairs: IndexSet::from_iter([Default::default()]),
            sources: kinds.iter().map(source).collect(),
            has_details: kinds.iter().any(|kind| kind.is_exported()),
            has_others: kinds.len() > 1,
            covered: Default::default(),
        }
    }

    fn filter(&self, place: Dimension) -> Option<&'a Cell> {
        self.question.filters.iter().find(|(dimension, _)| *dimension == place).map(|(_, wanted)| wanted)
    }

    /// The purposes that the question needs.
    pub(super) fn purposes(&self) -> impl Iterator<Item = Purpose> + use<> {
        let is_spread = PLACES.iter().any(|&it| self.question.group_by.contains(&it) && self.filter(it).is_none());
        [false, true]
            .into_iter()
            .take(1 + usize::from(is_spread))
            .map(|is_total| Purpose { is_total, is_lookup: false })
    }

    /// The number of the stratum that a port's counter is of, if the question has one.
    pub(super) fn stratum_of(&mut self, port: Endpoint, purpose: Purpose) -> Option<u32> {
        let is_grouped = |place| !purpose.is_total && self.question.group_by.contains(&place);
        let is_asked = self.filter(Dimension::Link).map_or(is_grouped(Dimension::Link), |it| *it == Cell::Port(port));
        let has_switch = self.filter(Dimension::Switch).is_some() || is_grouped(Dimension::Switch);
        let stratum = Stratum { places: [Some(Cell::Port(port)), None], is_beyond: false, purpose };
        (is_asked && !has_switch).then(|| self.strata.insert_full(stratum).0 as u32)
    }

    /// Whether a source before this one has seen any traffic.
    fn follows_another(&self, source: usize) -> bool {
        self.sources[..source].iter().any(Source::has_rows)
    }

    /// The links and the switches of the strata that a row is in.
    fn places(
        &self,
        source: usize,
        it: &Conversation,
        counted: Counted,
        purpose: Purpose,
    ) -> SmallVec<[[Option<Cell>; 2]; 2]> {
        // A table that names no link leaves that to another switch's rule, and an exporter that is tied to no switch
        // leaves it to the counters.
        let is_elsewhere = match self.sources[source].kind {
            Kind::Table(_) => it.route.outcome != Some(Outcome::Dropped),
            Kind::Records | Kind::Samples if it.route.switches.is_empty() => {
                self.sources.iter().any(|it| !it.kind.is_exported() && it.has_rows())
            }
            _ => counted.has_links_elsewhere,
        };
        let is_repeat = counted.is_repeat;
        let [links, switches] = PLACES.map(|place| -> SmallVec<[Option<Cell>; 4]> {
            let is_grouped = !purpose.is_total && self.question.group_by.contains(&place);
            match self.filter(place) {
                Some(wanted) => places(it, place).into_iter().filter(|own| own == wanted).map(Some).collect(),
                None if !is_grouped => smallvec![None],
                None => match places(it, place) {
                    none if none.is_empty() && !is_repeat && !is_elsewhere => smallvec![Some(Cell::Unknown)],
                    own => own.into_iter().map(Some).collect(),
                },
            }
        });
        let both = links.iter().flat_map(|link| switches.iter().map(move |switch| [link.clone(), switch.clone()]));
        // A repeat counts only for its links and switches.
        both.filter(|places| !is_repeat || *places != [None, None]).collect()
    }

    fn values(&mut self, it: &Conversation) -> Values {
        let Self { cells, shape, .. } = self;
        let mut values: Values = shape
            .filters
            .iter()
            .map(|filter| cells.meets(it, filter).and_then(|is_met| if is_met { MET } else { FAILED }))
            .collect();
        // What a filter on a header rejects is of no use in any group. Another source can overrule the other filters.
        let is_useless = values
            .iter()
            .zip(&shape.dimensions)
            .any(|(it, dimension)| *it == FAILED && (dimension.is_of_ip() || !self.has_details));
        let groups = &shape.dimensions[shape.filters.len()..];
        values.extend(groups.iter().map(|&dimension| if is_useless { None } else { cells.value(it, dimension) }));
        values
    }

    /// Whether a row is of switches and of a pair that the first source knows nothing of.
    fn is_beyond(&mut self, kind: Kind, it: &Conversation) -> bool {
        if kind == Kind::Conversations {
            if self.has_others {
                self.covered.0.extend(&it.route.switches);
                if self.covered.1.len() < MOST_ENTRIES {
                    self.covered.1.extend(spellings(self.cells.parties(it)));
                }
            }
            return false;
        }
        let (switches, pairs) = &self.covered;
        let is_apart = !switches.is_empty()
            && !it.route.switches.is_empty()
            && it.route.switches.iter().all(|it| !switches.contains(it));
        is_apart && spellings(self.cells.parties(it)).all(|pair| !pairs.contains(&pair))
    }

    pub(super) fn of(&mut self, source: usize, key: &[u8]) -> Result<Membership> {
        if let Some(known) = self.sources[source].known.get(key) {
            return Ok(known.clone());
        }
        let (kind, (mut it, mut counted)) = (self.sources[source].kind, key::conversation(key)?);
        self.judge.apply(&mut it, &mut counted);
        if kind.is_exported() {
            self.cells.name_by_headers(&mut it);
        }
        let (is_beyond, mut strata) = (self.is_beyond(kind, &it), SmallVec::<[Stratum; 2]>::new());
        let is_looked_into = kind.is_exported() && !counted.is_repeat && self.follows_another(source);
        for purpose in self.purposes() {
            let places = self.places(source, &it, counted, purpose).into_iter();
            strata.extend(places.map(|places| Stratum {
                is_beyond: is_beyond && places == [None, None],
                places,
                purpose,
            }));
            let has_place = PLACES
                .iter()
                .any(|&it| self.filter(it).is_some() || !purpose.is_total && self.question.group_by.contains(&it));
            let purpose = Purpose { is_lookup: true, ..purpose };
            strata.extend((is_looked_into && has_place).then(|| Stratum { purpose, ..Stratum::default() }));
        }
        let values = if strata.is_empty() { Values::new() } else { self.values(&it) };
        let has_pair = self.has_details && !strata.is_empty() && self.pairs.len() < MOST_ENTRIES;
        let pair = if has_pair { self.pairs.insert_full(self.cells.parties(&it)).0 as u32 } else { 0 };
        let Source { entries, known, .. } = &mut self.sources[source];
        let number = |stratum: Stratum| {
            let (is_total, filters) = (stratum.purpose.is_total, self.shape.filters.len());
            let mut entry = Entry { stratum: self.strata.insert_full(stratum).0 as u32, pair, values: values.clone() };
            if is_total {
                entry.values[filters..].fill(Some(Cell::Unknown));
            }
            if entries.len() >= MOST_ENTRIES && !entries.contains_key(&entry) {
                entry.values[filters..].fill(Some(Cell::Unknown));
                entry.pair = 0;
            }
            let entry = entries.entry(entry);
            (entry.index() as u32, entry.or_default()).0
        };
        let found = (strata.into_iter().map(number).collect(), counted.one_in.unwrap_or(1).max(1));
        if known.len() >= MOST_KEYS {
            known.clear();
        }
        known.insert(key.into(), found.clone());
        Ok(found)
    }

    /// Adds up a source's slices. The sources must be added in their order.
    pub(super) fn add(&mut self, reader: &Reader, source: usize, parts: &[Part]) -> Result<()> {
        // Only rows without an ingress are judged by the others of their pair.
        let mut lacks_ingress = false;
        if self.judge.needs_survey() {
            reader.each_key(parts, |key| {
                lacks_ingress = lacks_ingress || !key::has_ingress(key);
                Ok(())
            })?;
        }
        if lacks_ingress {
            reader.each_key(parts, |key| key::conversation(key).map(|(it, _)| self.judge.note(&it)))?;
        }
        reader.totals(parts, |key, count| {
            if count != Count::ZERO {
                let (numbers, one_in) = self.of(source, key)?;
                for number in numbers {
                    let sum = &mut self.sources[source].entries[number as usize];
                    *sum = Sum {
                        count: sum.count.plus(count),
                        samples: sum.samples + count.packets as f64 / f64::from(one_in),
                    };
                }
            }
            Ok(())
        })
    }
}
