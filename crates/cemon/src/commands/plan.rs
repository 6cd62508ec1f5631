//! `cemon plan`

use std::path::PathBuf;

use cemon_plan::input::{InputError, NamedFlow, TopologyFile, read_flows, read_topology};
use cemon_plan::{Costs, Filters, Options, Plan, Policy, Problem, Request, Scheme, Site};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::filter_json::{fields_text, filter_json};
use crate::output::{print, print_json, saving, table};
use crate::{files, values};

const FILTERS: [(&str, Filters); 3] =
    [("none", Filters::NONE), ("match", Filters::MATCH), ("cookie", Filters::COOKIE)];
/// Flows that the table names for each request.
const NAMED_FLOWS: usize = 6;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The network, as CSV, GraphML or GML
    #[arg(long, value_name = "FILE")]
    topology: PathBuf,
    /// The flows, as CSV
    #[arg(long, value_name = "FILE")]
    flows: PathBuf,
    /// Attach a controller to this switch, in band; may be repeated [default: out of band]
    #[arg(long, value_name = "SWITCH")]
    controller: Vec<String>,
    /// How to choose the requests
    #[arg(long, default_value = "best", value_parser = values::one_of(values::schemes()))]
    scheme: Scheme,
    /// What `best` and `optimal` may filter on
    #[arg(long, default_value = "match", value_parser = values::one_of(FILTERS.to_vec()))]
    filters: Filters,
    /// How to route flows that have a src and a dst but no path
    #[arg(long, value_name = "POLICY", default_value = "hops", value_parser = values::one_of(values::POLICIES.to_vec()))]
    routing: Policy,
    /// Seeds every random choice
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The input, with the names by which the user knows its parts.
struct Scenario {
    problem: Problem,
    flows: Vec<NamedFlow>,
    switches: Vec<String>,
    controllers: Vec<u32>,
}

pub(crate) fn main(args: &Args) -> Result<(), Failure> {
    let scenario = Scenario::read(args)?;
    let mut options = Options::from(args.scheme);
    options.seed = args.seed;
    let plan = scenario.problem.plan(&options);
    if let Some(flow) = plan.unread.first().map(|&index| &scenario.flows[index as usize]) {
        let cause = format!("no controller can reach a switch of the flow {:?}", flow.id);
        return Err(files::at_line(&args.flows, &InputError::new(flow.line, cause)));
    }
    if args.json { print_json(&scenario.json(args, &plan)) } else { print(&scenario.table(&plan)) }
}

impl Scenario {
    fn read(args: &Args) -> Result<Self, Failure> {
        let file: TopologyFile = files::read(&args.topology, read_topology)?;
        let flows = files::read(&args.flows, |bytes| read_flows(bytes, &file, args.routing))?;
        let find = |name: &String| {
            file.find(name).map_err(|cause| {
                Failure::Input(format!("--controller: {cause} ({})", args.topology.display()))
            })
        };
        let controllers = args.controller.iter().map(find).collect::<Result<Vec<_>, _>>()?;
        let hops: Vec<_> =
            controllers.iter().map(|&switch| file.topology.hops_to_controller(switch)).collect();
        let site = |switch: usize| {
            let mut site = Site::new(Costs::PAPER);
            site.filters = args.filters;
            if !hops.is_empty() {
                site.hops = hops.iter().map(|to_controller| to_controller[switch]).collect();
            }
            site
        };
        let mut problem = Problem::new((0..file.topology.names().len()).map(site).collect());
        for named in &flows {
            problem.add(&named.flow).map_err(|error| {
                files::at_line(&args.flows, &InputError::new(named.line, error.to_string()))
            })?;
        }
        let by_label = flows.iter().any(|flow| flow.by_label);
        let switches = (0..)
            .zip(file.topology.names())
            .map(|(index, id)| file.label(index).filter(|_| by_label).unwrap_or(id).to_owned());
        Ok(Self { problem, flows, switches: switches.collect(), controllers })
    }

    fn id(&self, flow: u32) -> &str {
        &self.flows[flow as usize].id
    }

    fn controller(&self, request: &Request) -> Option<&str> {
        self.controllers.get(request.controller).map(|&switch| &*self.switches[switch as usize])
    }

    fn filter(&self, request: &Request) -> Value {
        filter_json(request.filter, |flow| self.id(flow).into())
    }

    fn json(&self, args: &Args, plan: &Plan) -> Value {
        let request = |request: &Request| {
            json!({
                "switch": self.switches[request.switch as usize],
                "controller": self.controller(request),
                "filter": self.filter(request),
                "flows": request.flows.iter().map(|&flow| self.id(flow)).collect::<Vec<_>>(),
                "bytes": request.bytes,
            })
        };
        json!({
            "scheme": args.scheme.name(),
            "bytes": plan.bytes,
            "lower_bound": plan.lower_bound,
            "floor": self.problem.floor(),
            "requests": plan.requests.iter().map(request).collect::<Vec<_>>(),
        })
    }

    fn table(&self, plan: &Plan) -> String {
        let row = |request: &Request| {
            let mut flows = request
                .flows
                .iter()
                .take(NAMED_FLOWS)
                .map(|&flow| self.id(flow))
                .collect::<Vec<_>>()
                .join(" ");
            if request.flows.len() > NAMED_FLOWS {
                flows += &format!(" and {} more", request.flows.len() - NAMED_FLOWS);
            }
            let (switch, controller) =
                (&self.switches[request.switch as usize], self.controller(request).unwrap_or("-"));
            [
                switch.clone(),
                controller.to_owned(),
                fields_text(&self.filter(request), "everything"),
                request.bytes.to_string(),
                flows,
            ]
        };
        let requests = table(
            ["SWITCH", "CONTROLLER", "FILTER", ">BYTES", "FLOWS"],
            plan.requests.iter().map(row),
        );
        let baseline = |scheme: Scheme| {
            let bytes = self.problem.plan(&scheme.into()).bytes;
            [scheme.to_string(), bytes.to_string(), format!("saving {}", saving(plan.bytes, bytes))]
        };
        let summary = [
            [
                "this plan".to_owned(),
                plan.bytes.to_string(),
                format!("{} requests", plan.requests.len()),
            ],
            ["floor".to_owned(), self.problem.floor().to_string(), String::new()],
            baseline(Scheme::PerFlow),
            baseline(Scheme::PollAll),
        ];
        format!("{requests}\n{}", table(["EACH ROUND", ">BYTES", ""], summary))
    }
}
