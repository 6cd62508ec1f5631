//! Adds what a cluster adds to the routes to their OpenAPI document.

use serde_json::{Value, json};
use utoipa::openapi::path::{ParameterBuilder, ParameterIn};
use utoipa::openapi::{Object, OpenApi, Required, Type};

use super::lists::ROUTES;
use super::{PREFIX, is_passed_on};

pub(in crate::api) fn add_parameters(document: &mut OpenApi) {
    let instance = ParameterBuilder::new()
        .name("instance")
        .parameter_in(ParameterIn::Query)
        .required(Required::False)
        .description(Some("In a cluster: the name of the member that is to answer, for itself alone."))
        .schema(Some(Object::with_type(Type::String)))
        .build();
    let routes = document.paths.paths.iter_mut().filter(|(path, _)| is_passed_on(path));
    for operation in routes.filter_map(|(_, item)| item.get.as_mut()) {
        operation.parameters.get_or_insert_default().push(instance.clone());
    }
}

/// The pointer to a schema, which may only refer to another.
fn resolved(document: &Value, pointer: String) -> String {
    let reference = document.pointer(&pointer).and_then(|schema| schema["$ref"].as_str()?.strip_prefix('#'));
    reference.map_or(pointer, str::to_owned)
}

pub(in crate::api) fn add_fields(document: &mut Value) {
    let field =
        |kind: &str, about: &str| json!({ "type": kind, "description": format!("If several members answer: {about}") });
    for (route, _) in ROUTES {
        let path = format!("{PREFIX}{route}").replace('/', "~1");
        let page = resolved(document, format!("/paths/{path}/get/responses/200/content/application~1json/schema"));
        let item = resolved(document, format!("{page}/properties/items/items"));
        if let Some(fields) = document.pointer_mut(&format!("{item}/properties")) {
            fields["instance"] = field("string", "the one that this is from.");
        }
        if let Some(fields) = document.pointer_mut(&format!("{page}/properties")) {
            fields["partial"] = field("boolean", "whether any is missing.");
            fields["missing"] = field("array", "the names of those that have not.");
            fields["missing"]["items"] = json!({ "type": "string" });
        }
    }
}
