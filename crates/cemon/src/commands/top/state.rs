//! What the terminal shows, and how each key changes that.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::lists::{Filter, List, Query, Row};
use crate::api::dimensions;
use crate::base::output::plain;
use crate::live::traffic::Dimension;

const PAIRS: &str = "src_host,dst_host";
/// What is shown of traffic whose hosts are chosen.
const DETAILS: &str = "src,dst,protocol,dst_port";
const GROUPINGS: [&str; 7] = [PAIRS, "src_host", "dst_host", DETAILS, "protocol,dst_port", "link", "outcome"];
const TIMES: [Option<&str>; 5] = [None, Some("1m"), Some("15m"), Some("1h"), Some("24h")];
/// The rows that a page key moves by.
const PAGE: isize = 20;

/// What a line that is being typed is for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Prompt {
    Filter,
    Group,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) query: Query,
    /// Only rows with this text are shown.
    pub(super) text: String,
    /// What was shown before, the latest last, with the row that was chosen there.
    earlier: Vec<(Query, String, Option<Vec<Filter>>)>,
    /// `None` until the answer to the query has come.
    pub(super) list: Option<List>,
    pub(super) error: Option<String>,
    /// What was wrong with the last line that was typed. It stays until the next key.
    pub(super) refusal: Option<String>,
    /// The column that the rows are sorted by.
    pub(super) sort: usize,
    /// The row that the user has moved to. It stays chosen while the order changes.
    chosen: Option<Vec<Filter>>,
    pub(super) is_paused: bool,
    pub(super) typing: Option<(Prompt, String)>,
}

fn after<T: Copy + PartialEq>(all: &[T], one: T) -> T {
    all[all.iter().position(|other| *other == one).map_or(0, |place| (place + 1) % all.len())]
}

impl State {
    pub(super) fn new(by_bytes: bool) -> Self {
        let (query, (text, earlier, list, error, refusal, chosen, typing)) =
            (Query { group_by: None, filters: Vec::new(), back: None }, Default::default());
        Self { query, text, earlier, list, error, refusal, sort: by_bytes.into(), chosen, is_paused: false, typing }
    }

    /// Takes an answer, unless it is to an earlier query or a list is held still.
    pub(super) fn take(&mut self, query: &Query, answer: Result<List, String>) {
        if *query == self.query && !(self.is_paused && self.list.is_some()) {
            self.error = answer.map(|list| self.list = Some(list)).err();
        }
    }

    /// The rows that are shown, in their order, and the place of the chosen one.
    pub(super) fn rows(&self) -> (Vec<&Row>, usize) {
        let text = self.text.to_lowercase();
        let all = self.list.iter().flat_map(|list| &list.rows);
        let mut rows =
            Vec::from_iter(all.filter(|row| text.is_empty() || row.names.join(" ").to_lowercase().contains(&text)));
        let size = |row: &Row| row.figures.get(self.sort).and_then(|figure| figure.0).unwrap_or(-1.0);
        rows.sort_by(|a, b| size(b).total_cmp(&size(a)).then_with(|| a.names.cmp(&b.names)));
        let place = rows.iter().position(|row| Some(&row.filters) == self.chosen.as_ref()).unwrap_or(0);
        (rows, place)
    }

    fn step(&mut self, by: isize) {
        let (rows, place) = self.rows();
        self.chosen = rows.get(place.saturating_add_signed(by)).or(rows.last()).map(|row| row.filters.clone());
    }

    fn ask(&mut self, query: Query) {
        if query != self.query {
            (self.query, self.list, self.error) = (query, None, None);
        }
    }

    /// Shows the traffic with further filters, so that Escape leads back.
    fn narrow(&mut self, filters: Vec<Filter>) {
        self.earlier.push((self.query.clone(), std::mem::take(&mut self.text), self.chosen.take()));
        let mut query = self.query.clone();
        query.filters.retain(|old| filters.iter().all(|new| new.dimension != old.dimension));
        query.filters.extend(filters);
        let has = |dimension: &str| query.filters.iter().any(|filter| filter.dimension == dimension);
        query.group_by = Some(if has("src_host") && has("dst_host") { DETAILS } else { PAIRS }.to_owned());
        self.ask(query);
    }

    fn back(&mut self) {
        if std::mem::take(&mut self.text).is_empty()
            && let Some((query, text, chosen)) = self.earlier.pop()
        {
            self.ask(Query { back: self.query.back, ..query });
            (self.text, self.chosen) = (text, chosen);
        }
    }

    fn group(&mut self, group_by: &str) {
        match dimensions(Some(group_by)) {
            Ok(all) => self.ask(Query {
                group_by: Some(Vec::from_iter(all.iter().map(ToString::to_string)).join(",")),
                ..self.query.clone()
            }),
            Err(why) => self.refusal = Some(why),
        }
    }

    fn filter(&mut self, line: &str) {
        let Some((name, value)) = line.split_once('=') else { return self.text = line.to_owned() };
        match name.parse::<Dimension>() {
            Ok(it) => self.narrow(vec![Filter {
                dimension: it.to_string(),
                value: value.trim().to_owned(),
                title: plain(line),
            }]),
            Err(why) => self.refusal = Some(why),
        }
    }

    fn type_key(&mut self, prompt: Prompt, mut line: String, code: KeyCode) {
        match code {
            KeyCode::Enter if prompt == Prompt::Group => {
                return self.group(if line.trim().is_empty() { PAIRS } else { &line });
            }
            KeyCode::Enter => return self.filter(line.trim()),
            KeyCode::Esc => return,
            KeyCode::Backspace => _ = line.pop(),
            KeyCode::Char(letter) => line.push(letter),
            _ => {}
        }
        self.typing = Some((prompt, line));
    }

    /// Returns whether the program goes on.
    pub(super) fn press(&mut self, key: KeyEvent) -> bool {
        if key.modifiers.contains(KeyModifiers::CONTROL) {
            return key.code != KeyCode::Char('c');
        }
        self.refusal = None;
        if let Some((prompt, line)) = self.typing.take() {
            self.type_key(prompt, line, key.code);
            return true;
        }
        match key.code {
            KeyCode::Char('q') => return false,
            KeyCode::Up | KeyCode::Char('k') => self.step(-1),
            KeyCode::Down | KeyCode::Char('j') => self.step(1),
            KeyCode::PageUp => self.step(-PAGE),
            KeyCode::PageDown => self.step(PAGE),
            KeyCode::Home => self.chosen = None,
            KeyCode::End => self.step(isize::MAX),
            KeyCode::Enter | KeyCode::Right => {
                let (rows, place) = self.rows();
                let filters = rows.get(place).map(|row| row.filters.clone()).unwrap_or_default();
                if filters.iter().any(|filter| !self.query.filters.contains(filter)) {
                    self.narrow(filters);
                }
            }
            KeyCode::Esc | KeyCode::Left | KeyCode::Backspace => self.back(),
            KeyCode::Tab => {
                (self.earlier, self.text, self.chosen) = Default::default();
                let group_by = self.query.group_by.is_none().then(|| PAIRS.to_owned());
                self.ask(Query { group_by, filters: Vec::new(), ..self.query });
            }
            KeyCode::Char('s') => self.sort = (self.sort + 1) % 4,
            KeyCode::Char('g') => self.group(after(&GROUPINGS, &self.query.group_by.clone().unwrap_or_default())),
            KeyCode::Char('G') => self.typing = Some((Prompt::Group, String::new())),
            KeyCode::Char('/' | 'f') => self.typing = Some((Prompt::Filter, String::new())),
            KeyCode::Char('t') => self.ask(Query { back: after(&TIMES, self.query.back), ..self.query.clone() }),
            KeyCode::Char('p' | ' ') => self.is_paused = !self.is_paused,
            _ => {}
        }
        true
    }
}
