//! A request's filter as JSON, for `cemon plan` and for the API alike.

use cemon_plan::Filter;
use serde_json::{Value, json};

/// `flow` gives the id of the flow that a request for one flow asks for.
pub(crate) fn filter_json(filter: Filter, flow: impl FnOnce(u32) -> Value) -> Value {
    let family = |v4: bool| if v4 { "ipv4" } else { "ipv6" };
    match filter {
        Filter::Flow(index) => json!({ "flow": flow(index) }),
        Filter::Cookie { mask, value } => json!({ "cookie": value, "cookie_mask": mask }),
        Filter::Table(table) => json!({ "table": table }),
        Filter::InPort(port) => json!({ "in_port": port }),
        Filter::OutPort(port) => json!({ "out_port": port }),
        Filter::Ports(input, output) => json!({ "in_port": input, "out_port": output }),
        Filter::Source(net) => {
            json!({ format!("{}_src", family(net.addr().is_ipv4())): net.to_string() })
        }
        Filter::Destination(net) => {
            json!({ format!("{}_dst", family(net.addr().is_ipv4())): net.to_string() })
        }
        _ => json!({}),
    }
}

/// The fields of a filter or a match on one line: `in_port=1 ipv4_dst=10.0.0.0/8`.
pub(crate) fn fields_text(fields: &Value, if_empty: &str) -> String {
    let spell = |(name, value): (&String, &Value)| {
        format!("{name}={}", value.as_str().map_or_else(|| value.to_string(), str::to_owned))
    };
    let fields: Vec<String> = fields.as_object().into_iter().flatten().map(spell).collect();
    if fields.is_empty() { if_empty.to_owned() } else { fields.join(" ") }
}
