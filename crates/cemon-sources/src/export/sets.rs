//! Decodes the sets of NetFlow 9 and IPFIX one at a time, so that one can wait or be malformed without the others.

use netflow_parser::variable_versions::field_value::FieldValue;
use netflow_parser::variable_versions::ipfix::lookup::IPFixField;
use netflow_parser::variable_versions::{ipfix, v9};
use netflow_parser::{NetflowPacket, NetflowParser};

use super::elements::{Elements, unsigned};
use super::header::bytes;
use crate::HashMap;

/// The templates of each kind that an exporter may have, and their fields. Open vSwitch has about a hundred templates.
const MOST_TEMPLATES: usize = 256;
const MOST_FIELDS: usize = 256;
/// The length by which a template says that each record gives a field's length.
const VARIABLE: u16 = u16::MAX;
const IPFIX_HEADER: usize = 16;

/// What a set has turned out to be.
pub(super) enum Set {
    Data(Vec<Elements>),
    Options(Vec<Elements>),
    Templates,
    NoTemplate,
    Malformed,
}

/// Splits off the sets that follow a header. What remains in `data` is padding, or malformed.
pub(super) fn split<'a>(data: &mut &'a [u8]) -> Vec<&'a [u8]> {
    let next = || {
        let len = Some(u16::from_be_bytes(bytes(data, 2)?).into()).filter(|&len| len >= 4)?;
        data.split_off(..len)
    };
    std::iter::from_fn(next).collect()
}

fn of_v9(fields: &[(v9::lookup::V9Field, FieldValue)]) -> Elements {
    Elements::of(fields.iter().map(|(field, value)| (IPFixField::new((*field).into(), None), value)))
}

fn data_of_v9(data: &v9::Data) -> Set {
    Set::Data(data.fields.iter().map(|record| of_v9(record)).collect())
}

fn options_of_v9(options: &v9::OptionsData) -> Set {
    let record = |record: &v9::OptionsDataFields| {
        let mut elements = of_v9(&record.options_fields);
        for scope in &record.scope_fields {
            if let v9::ScopeDataField::Interface(index) = scope {
                elements.interfaces[0].index = unsigned(index).unwrap_or(0) as u32;
            }
        }
        elements
    };
    Set::Options(options.fields.iter().map(record).collect())
}

fn of_ipfix(records: &[ipfix::IPFixFlowRecord]) -> Vec<Elements> {
    records.iter().map(|record| Elements::of(record.iter().map(|(field, value)| (*field, value)))).collect()
}

/// Copies the next record, with one zero byte in each field of variable length that is empty. RFC 7011 allows those and
/// Open vSwitch sends them, but the parser drops the record.
fn fill_empty_fields(lengths: &[u16], rest: &mut &[u8], filled: &mut Vec<u8>) -> Option<()> {
    for &length in lengths {
        let (prefix, length) = match (length, *rest) {
            (VARIABLE, [255, high, low, ..]) => (3, u16::from_be_bytes([*high, *low])),
            (VARIABLE, _) => (1, (*rest.first()?).into()),
            _ => (0, length),
        };
        let field = rest.split_off(..prefix + usize::from(length))?;
        filled.extend_from_slice(if length == 0 { &[1, 0] } else { field });
    }
    Some(())
}

/// The templates of one exporter.
#[derive(Debug)]
pub(super) struct Sets {
    parser: NetflowParser,
    pub(super) templates: usize,
    /// The lengths of the fields of each IPFIX template that has one of variable length.
    variable: HashMap<u16, Vec<u16>>,
}

impl Sets {
    pub(super) fn new() -> Self {
        let builder = NetflowParser::builder().with_cache_size(MOST_TEMPLATES).with_max_field_count(MOST_FIELDS);
        let parser = builder.with_max_records_per_flowset(u16::MAX.into()).build().unwrap_or_default();
        Self { parser, templates: 0, variable: HashMap::default() }
    }

    /// A datagram with just one set, as the parser takes it.
    fn datagram(&self, header: &[u8], set: &[u8]) -> Option<Vec<u8>> {
        let mut datagram = Vec::with_capacity(header.len() + set.len() + 8);
        datagram.extend_from_slice(header);
        if let Some(lengths) = self.variable.get(&u16::from_be_bytes(bytes(set, 0)?)) {
            let (start, mut rest) = set.split_at_checked(4)?;
            datagram.extend_from_slice(start);
            // What is left after the last whole record is padding.
            let mut whole = datagram.len();
            while !rest.iter().all(|&byte| byte == 0) && fill_empty_fields(lengths, &mut rest, &mut datagram).is_some()
            {
                whole = datagram.len();
            }
            datagram.truncate(whole);
        } else {
            datagram.extend_from_slice(set);
        }
        if header.len() == IPFIX_HEADER {
            let len = u16::try_from(datagram.len()).ok()?;
            datagram[2..4].copy_from_slice(&len.to_be_bytes());
            datagram[IPFIX_HEADER + 2..][..2].copy_from_slice(&(len - IPFIX_HEADER as u16).to_be_bytes());
        }
        Some(datagram)
    }

    fn note_lengths(&mut self, id: u16, fields: &[ipfix::TemplateField]) {
        self.variable.remove(&id);
        if self.variable.len() >= 2 * MOST_TEMPLATES {
            self.variable.retain(|&id, _| self.parser.has_ipfix_template(id));
        }
        if fields.len() <= MOST_FIELDS && fields.iter().any(|field| field.field_length == VARIABLE) {
            self.variable.insert(id, fields.iter().map(|field| field.field_length).collect());
        }
    }

    pub(super) fn decode(&mut self, header: &[u8], set: &[u8]) -> Set {
        let Some(datagram) = self.datagram(header, set) else { return Set::Malformed };
        match self.parser.parse_bytes(&datagram).packets.first() {
            Some(NetflowPacket::V9(packet)) => match packet.flowsets.first().map(|set| &set.body) {
                Some(v9::FlowSetBody::Data(data)) => return data_of_v9(data),
                Some(v9::FlowSetBody::OptionsData(options)) => return options_of_v9(options),
                Some(v9::FlowSetBody::NoTemplate(_)) => return Set::NoTemplate,
                Some(_) => {}
                None => return Set::Malformed,
            },
            Some(NetflowPacket::IPFix(packet)) => match packet.flowsets.first().map(|set| &set.body) {
                Some(ipfix::FlowSetBody::Data(data)) if data.fields.is_empty() => return Set::Malformed,
                Some(ipfix::FlowSetBody::Data(data)) => return Set::Data(of_ipfix(&data.fields)),
                Some(ipfix::FlowSetBody::OptionsData(options)) => return Set::Options(of_ipfix(&options.fields)),
                Some(ipfix::FlowSetBody::V9Data(data)) => return data_of_v9(data),
                Some(ipfix::FlowSetBody::V9OptionsData(options)) => return options_of_v9(options),
                Some(ipfix::FlowSetBody::NoTemplate(_)) => return Set::NoTemplate,
                Some(ipfix::FlowSetBody::Template(it)) => self.note_lengths(it.template_id, &it.fields),
                Some(ipfix::FlowSetBody::OptionsTemplate(it)) => self.note_lengths(it.template_id, &it.fields),
                Some(ipfix::FlowSetBody::Templates(all)) => {
                    all.iter().for_each(|it| self.note_lengths(it.template_id, &it.fields))
                }
                Some(ipfix::FlowSetBody::OptionsTemplates(all)) => {
                    all.iter().for_each(|it| self.note_lengths(it.template_id, &it.fields))
                }
                Some(_) => {}
                None => return Set::Malformed,
            },
            _ => return Set::Malformed,
        }
        self.templates = self.parser.v9_cache_info().current_size + self.parser.ipfix_cache_info().current_size;
        Set::Templates
    }
}
