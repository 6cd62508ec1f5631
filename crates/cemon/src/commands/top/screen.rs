//! Draws the state.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Paragraph, Row, Table, TableState, Wrap};
use unicode_width::UnicodeWidthStr;

use super::state::{Prompt, State};
use crate::base::output::plain;

const KEYS: [(&str, &str); 9] = [
    ("q", "quit"),
    ("Enter", "open"),
    ("Esc", "back"),
    ("Tab", "view"),
    ("s", "sort"),
    ("g", "group"),
    ("/", "filter"),
    ("t", "time"),
    ("p", "pause"),
];
/// The columns of figures, and the room that each takes.
const FIGURES: [u16; 3] = [12, 9, 9];

fn heading(state: &State) -> Line<'static> {
    let view = state.query.group_by.as_ref().map_or("Links", |_| "Traffic");
    let time = state.query.back.map_or(" now".to_owned(), |back| format!(" in the last {back}"));
    let filters = state.query.filters.iter().map(|filter| filter.title.clone());
    let filters = filters.chain((!state.text.is_empty()).then(|| format!("{:?}", state.text)));
    let paused = state.is_paused.then(|| [Span::from("  "), " paused ".reversed()]);
    let filters = filters.map(|title| format!("  [{title}]").into());
    Line::from_iter([view.bold(), time.into()].into_iter().chain(paused.into_iter().flatten()).chain(filters))
}

fn last_line(state: &State) -> Line<'static> {
    match &state.typing {
        Some((Prompt::Filter, line)) => format!("Filter by text, or as in dst_port=443: {}_", plain(line)).into(),
        Some((Prompt::Group, line)) => format!("Group by dimensions, as in src/24,protocol: {}_", plain(line)).into(),
        None => KEYS.into_iter().flat_map(|(key, what)| [key.bold(), format!(" {what} ").into()]).collect(),
    }
}

pub(super) fn draw(frame: &mut Frame, state: &State, table_state: &mut TableState) {
    let (rows, chosen) = state.rows();
    let errors = state.refusal.iter().chain(&state.error);
    let warnings = errors.chain(state.list.iter().flat_map(|list| &list.warnings)).map(|text| plain(text));
    let warnings = Vec::from_iter(warnings).join(" ");
    let height = warnings.width().div_ceil(usize::from(frame.area().width).saturating_sub(10).max(1)).min(4) as u16;
    let heights = [
        Constraint::Length(1),
        Constraint::Length(1),
        Constraint::Fill(1),
        Constraint::Length(height),
        Constraint::Length(1),
    ];
    let [top, summary, middle, below, bottom] = Layout::vertical(heights).areas(frame.area());
    frame.render_widget(heading(state), top);
    frame.render_widget(Paragraph::new(warnings).wrap(Wrap { trim: true }).yellow(), below);
    frame.render_widget(last_line(state), bottom);
    let Some(list) = &state.list else { return };
    frame.render_widget(
        Line::from(format!("{}{}", list.summary, if rows.is_empty() { " There is nothing to list." } else { "" })),
        summary,
    );

    let cell = |column: usize, text: String| {
        if column < FIGURES.len() { Line::from(text).right_aligned() } else { Line::from(text) }
    };
    let title = |(column, title): (usize, &String)| {
        cell(column, format!("{title}{}", if column == state.sort { "▼" } else { "" }))
    };
    let row = |row: &&super::lists::Row| {
        let texts = row.figures.iter().map(|(_, text)| text).chain(&row.names);
        Row::new(texts.enumerate().map(|(column, text)| cell(column, text.clone())))
    };
    let width = |(column, title): (usize, &String)| {
        let widths = rows.iter().filter_map(|row| row.names.get(column)).map(|name| name.width());
        Constraint::Max(widths.fold(title.width() + 1, usize::max).min(200) as u16)
    };
    let widths = FIGURES
        .map(Constraint::Length)
        .into_iter()
        .chain(list.titles.iter().skip(FIGURES.len()).enumerate().map(width));
    let table =
        Table::new(rows.iter().map(row), widths).header(Row::new(list.titles.iter().enumerate().map(title)).bold());
    table_state.select(Some(chosen));
    frame.render_stateful_widget(
        table.column_spacing(2).row_highlight_style(Style::new().reversed()),
        middle,
        table_state,
    );
}
