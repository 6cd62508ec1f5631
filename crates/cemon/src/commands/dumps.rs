//! The flows in saved `ovs-ofctl dump-flows` output, for `cemon plan --rules`.

use std::path::PathBuf;

use cemon_openflow::{Dpid, FlowStats, Version};
use cemon_plan::input::{InputError, NamedFlow, TITLE_LINES, TopologyFile, decode};

use crate::base::failure::Failure;
use crate::base::files;

/// The rules of a dump, with their lines.
fn read_dump(bytes: &[u8]) -> Result<Vec<(usize, FlowStats)>, InputError> {
    let text = decode(bytes)?;
    if text.trim().is_empty() {
        return Err(InputError::new(1, "the file is empty; even the dump of an empty table has a header line"));
    }
    let is_header = |line: &str| {
        let starts_with = |word: &str| line.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word));
        starts_with("nxst_flow") || starts_with("ofpst_flow")
    };
    let lines = (1..).zip(text.lines().map(str::trim));
    // A title or the command may stand above the dump. What has an equals sign there may be a damaged rule.
    let is_start = |line: &str| is_header(line) || line.contains('=') && !line.contains("ovs-ofctl");
    let title = lines.clone().take(TITLE_LINES + 1).position(|(_, line)| is_start(line)).unwrap_or(0);
    let lines = lines.skip(title).filter(|(_, line)| !(line.is_empty() || line.starts_with('#') || is_header(line)));
    let rule = |(number, line): (usize, &str)| {
        let bad =
            |cause| InputError::new(number, format!("{cause}, in {:?}", line.chars().take(60).collect::<String>()));
        FlowStats::from_ofctl(line).map(|rule| (number, rule)).map_err(bad)
    };
    lines.map(rule).collect()
}

/// Each file with the name of its switch. An argument is `SWITCH=FILE`, a file that is named after its switch, or a folder of those.
fn named_files(arguments: &[PathBuf]) -> Result<Vec<(String, PathBuf)>, Failure> {
    let stem = |path: PathBuf| (path.file_stem().unwrap_or_default().to_string_lossy().into_owned(), path);
    let mut named = Vec::new();
    for path in arguments {
        if let Some((switch, file)) = path.to_str().filter(|_| !path.exists()).and_then(|text| text.split_once('=')) {
            named.push((switch.to_owned(), file.into()));
        } else if path.is_dir() {
            let entries = path.read_dir().map_err(|error| files::about(path, error))?;
            let visible = entries.flatten().filter(|entry| !entry.file_name().to_string_lossy().starts_with('.'));
            let mut inside: Vec<_> =
                visible.map(|entry| entry.path()).filter(|path| path.is_file()).map(stem).collect();
            inside.sort();
            named.extend(inside);
        } else {
            named.push(stem(path.clone()));
        }
    }
    Ok(named)
}

/// Joins the rules into flows, each named after the switch and line of its first rule. Without a topology every file is a switch of its own.
pub(super) fn read_flows(
    arguments: &[PathBuf],
    file: &mut TopologyFile,
    version: Option<Version>,
) -> Result<Vec<NamedFlow>, Failure> {
    let (has_topology, mut dumps) = (!file.topology.names().is_empty(), Vec::new());
    for (name, path) in named_files(arguments)? {
        let by_dpid = file
            .topology
            .names()
            .iter()
            .position(|id| Dpid::parse(id).is_some_and(|dpid| Some(dpid) == Dpid::parse(&name)));
        let switch = match by_dpid.map_or_else(|| file.find(&name), |index| Ok(index as u32)) {
            Err(cause) if has_topology => {
                return Err(files::about(
                    &path,
                    format!("{cause}; name the file after its switch, or write SWITCH=FILE"),
                ));
            }
            found => found.unwrap_or_else(|_| file.topology.add_switch(&name)) as usize,
        };
        dumps.resize(dumps.len().max(switch + 1), None);
        if dumps[switch].replace((name.clone(), files::read(&path, files::LIST, read_dump)?)).is_some() {
            return Err(files::about(&path, format!("the switch {name:?} already has a file")));
        }
    }
    let dumps: Vec<(String, Vec<_>)> = dumps.into_iter().map(Option::unwrap_or_default).collect();
    let rules: Vec<Vec<FlowStats>> =
        dumps.iter().map(|(_, rules)| rules.iter().map(|(_, rule)| rule.clone()).collect()).collect();
    let flows = cemon_core::survey(&file.topology, &rules, version.unwrap_or(Version::V1_3)).into_iter().map(
        |(mut flow, switch, index)| {
            let (name, rules) = &dumps[switch as usize];
            // Without a version the sizes are the paper's.
            flow.hops.iter_mut().filter(|_| version.is_none()).for_each(|hop| hop.entry_bytes = 0);
            let mut named = NamedFlow::new(format!("{name}:{}", rules[index].0), rules[index].0, flow);
            named.by_label = file.label(switch) == Some(name);
            named
        },
    );
    Ok(flows.collect())
}
