//! The results as one page that needs no network, and as a CSV for each experiment.

use serde::Serialize;

use super::Experiment;
use super::data::Results;
use crate::base::plotly_js::PLOTLY_JS;

/// Every page has this near its start.
pub(crate) const MARK: &str = r#"<meta name="generator" content="cemon reproduce">"#;

#[derive(Debug, Serialize)]
pub(crate) struct Section {
    #[serde(flatten)]
    pub(crate) experiment: Experiment,
    pub(crate) file: String,
    #[serde(flatten)]
    pub(crate) results: Results,
}

impl Section {
    pub(crate) fn new(experiment: Experiment, results: Results) -> Self {
        Self { file: format!("{:02}-{}.csv", experiment.number, experiment.name), experiment, results }
    }

    /// A row for each point.
    pub(crate) fn csv(&self) -> Result<Vec<u8>, csv::Error> {
        let mut csv = csv::Writer::from_writer(Vec::new());
        csv.write_record(["plot", "series", "setting", "seed", "x_axis", "x", "y_axis", "y"])?;
        for (plot, point) in
            self.results.plots.iter().flat_map(|plot| plot.points.iter().map(move |point| (plot, point)))
        {
            let (x_axis, x) = plot.x.map(|axis| (axis.title, point.x)).unzip();
            csv.serialize((&plot.title, &point.series, &point.setting, point.seed, x_axis, x, plot.y.title, point.y))?;
        }
        csv.into_inner().map_err(|error| error.into_error().into())
    }
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// The text is written out here, so that it can be read without scripts. The page's script draws the plots.
pub(crate) fn html(about: &str, sections: &[Section]) -> Result<String, serde_json::Error> {
    let (mut rows, mut body) = (String::new(), String::new());
    for Section { experiment: Experiment { number, name, title, method, .. }, file, results } in sections {
        for finding in &results.findings {
            let cells = [finding.claim, finding.paper, &finding.ours, &finding.best].map(escaped).join("<td>");
            rows += &format!("<tr><td><a href=\"#{name}\">{number}</a><td>{cells}\n");
        }
        let (title, method) = (escaped(title), escaped(method));
        body += &format!(
            "<section id=\"{name}\"><h2>{number}. {title}</h2>\n<p>{method} <a href=\"{file}\">{file}</a></p>\n<div class=\"plots\"></div></section>\n"
        );
    }
    let data = serde_json::to_string(sections)?.replace('<', "\\u003c");
    let script = include_str!("../../web/reproduce.js");
    let scripts = format!(
        "<script id=\"data\" type=\"application/json\">{data}</script>\n<script>{}</script>\n<script type=\"module\">{script}</script>",
        *PLOTLY_JS
    );
    let parts =
        [("mark", MARK), ("findings", &rows), ("sections", &body), ("about", &escaped(about)), ("scripts", &scripts)];
    let fill = |page: String, (name, part): (&str, &str)| page.replacen(&format!("<!-- {name} -->"), part, 1);
    Ok(parts.into_iter().fold(include_str!("../../web/reproduce.html").to_owned(), fill))
}
