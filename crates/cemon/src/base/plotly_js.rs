//! plotly.js, which comes through cargo so that no third party's script is kept here.

use std::sync::LazyLock;

/// The script's text. The `plotly` crate gives it as the first of two script elements.
pub(crate) static PLOTLY_JS: LazyLock<String> = LazyLock::new(|| {
    let elements = plotly::Plot::offline_js_sources();
    let script = elements.split_once('>').and_then(|(_, rest)| rest.split_once("</script>"));
    script.map(|(script, _)| script.to_owned()).unwrap_or_default()
});
