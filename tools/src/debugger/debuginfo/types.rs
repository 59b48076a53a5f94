//! Reading the kernel's data by the compiler's own account of its layout.
//!
//! A value comes out as a tree. A struct is an object, or its one field if it
//! only wraps that; an enum is its variant's name, or an object with that one key.

use super::Reader;
use anyhow::{Context, Result};
use gimli::{AttributeValue, constants as dw};
use serde_json::{Value, json};
use std::collections::HashMap;

/// A type's place in the debugging information.
pub type TypeId = usize;

#[derive(Default)]
struct Type {
    size: Option<usize>,
    shape: Shape,
}

#[derive(Default)]
enum Shape {
    #[default]
    Number,
    Array {
        element: TypeId,
        count: usize,
    },
    Struct(Vec<Field>),
    /// Each variant with its tag. One with none takes every other tag.
    Enum {
        tag: Option<Field>,
        variants: Vec<(Option<u64>, Field)>,
    },
    Names(Vec<(u64, String)>),
}

struct Field {
    name: String,
    offset: usize,
    of: TypeId,
}

#[derive(Default)]
pub struct Types {
    types: HashMap<TypeId, Type>,
    /// By path: a struct, or a static variable with its address.
    named: HashMap<String, (TypeId, Option<u64>)>,
}

/// An entry that encloses the one being read.
struct Scope {
    id: TypeId,
    tag: gimli::DwTag,
    name: String,
    discriminant: Option<u64>,
}

impl Types {
    pub fn new(dwarf: &gimli::Dwarf<Reader<'_>>) -> Result<Self> {
        let mut all = Self::default();
        let mut headers = dwarf.units();
        while let Some(header) = headers.next()? {
            let unit = dwarf.unit(header)?;
            let mut entries = unit.entries();
            let mut scopes = Vec::new();
            while let Some(entry) = entries.next_dfs()? {
                scopes.truncate(entry.depth() as usize);
                let scope = all.note(unit.unit_ref(dwarf), entry, &scopes);
                scopes.push(scope);
            }
        }
        Ok(all)
    }

    fn note<'a>(
        &mut self,
        unit: gimli::UnitRef<'_, Reader<'a>>,
        entry: &gimli::DebuggingInformationEntry<Reader<'a>>,
        scopes: &[Scope],
    ) -> Scope {
        let id_of = |offset: gimli::UnitOffset| {
            offset.to_debug_info_offset(&unit.header).map_or(0, |id| id.0)
        };
        let number = |name| entry.attr_value(name)?.udata_value();
        let name = entry.attr_value(dw::DW_AT_name).and_then(|name| unit.attr_string(name).ok());
        let name = name.map_or(String::new(), |name| name.to_string_lossy().into_owned());
        let of = match entry.attr_value(dw::DW_AT_type) {
            Some(AttributeValue::UnitRef(offset)) => id_of(offset),
            Some(AttributeValue::DebugInfoRef(offset)) => offset.0,
            _ => 0,
        };
        let id = id_of(entry.offset());
        let size = number(dw::DW_AT_byte_size).map(|n| n as usize);
        let path = || {
            let outer = scopes.iter().skip(1).map(|scope| scope.name.as_str());
            outer.chain([name.as_str()]).collect::<Vec<_>>().join("::")
        };
        let offset = number(dw::DW_AT_data_member_location).unwrap_or(0) as usize;
        let field = || Field { name: name.clone(), offset, of };
        let mut owners = scopes
            .iter()
            .rev()
            .skip_while(|scope| matches!(scope.tag, dw::DW_TAG_variant | dw::DW_TAG_variant_part));
        let owner = owners.next().and_then(|scope| self.types.get_mut(&scope.id));
        let mut new = None;
        match (entry.tag(), owner.map(|owner| &mut owner.shape), scopes.last()) {
            (dw::DW_TAG_base_type, ..) => new = Some((size, Shape::Number)),
            (dw::DW_TAG_pointer_type, ..) => new = Some((Some(8), Shape::Number)),
            (dw::DW_TAG_array_type, ..) => {
                new = Some((None, Shape::Array { element: of, count: 0 }))
            }
            (dw::DW_TAG_enumeration_type, ..) => new = Some((size, Shape::Names(Vec::new()))),
            (dw::DW_TAG_structure_type | dw::DW_TAG_union_type, ..) => {
                self.named.insert(path(), (id, None));
                new = Some((size, Shape::Struct(Vec::new())));
            }
            (dw::DW_TAG_subrange_type, Some(Shape::Array { count, .. }), _) => {
                *count = number(dw::DW_AT_count).unwrap_or(0) as usize
            }
            (dw::DW_TAG_enumerator, Some(Shape::Names(names)), _) => {
                names.push((number(dw::DW_AT_const_value).unwrap_or(0), name.clone()))
            }
            (dw::DW_TAG_variant_part, Some(shape), _) => {
                *shape = Shape::Enum { tag: None, variants: Vec::new() }
            }
            (dw::DW_TAG_member, Some(Shape::Struct(fields)), _) => fields.push(field()),
            (dw::DW_TAG_member, Some(Shape::Enum { tag, variants }), Some(scope)) => {
                match scope.tag {
                    dw::DW_TAG_variant => variants.push((scope.discriminant, field())),
                    _ => *tag = Some(field()),
                }
            }
            (dw::DW_TAG_variable, ..) => {
                let location =
                    entry.attr_value(dw::DW_AT_location).and_then(|at| at.exprloc_value());
                let first = location.and_then(|at| at.operations(unit.encoding()).next().ok()?);
                if let Some(gimli::Operation::Address { address }) = first {
                    self.named.insert(path(), (of, Some(address)));
                }
            }
            _ => {}
        }
        if let Some((size, shape)) = new {
            self.types.insert(id, Type { size, shape });
        }
        Scope { id, tag: entry.tag(), discriminant: number(dw::DW_AT_discr_value), name }
    }

    /// A type by its path; or a static variable's, and its address.
    pub fn find(&self, path: &str) -> Result<(TypeId, Option<u64>)> {
        self.named.get(path).copied().with_context(|| format!("the kernel has no {path}"))
    }

    /// The variables that have an address, with their paths.
    pub fn variables(&self) -> impl Iterator<Item = (&str, TypeId, u64)> {
        self.named.iter().filter_map(|(path, &(of, address))| Some((path.as_str(), of, address?)))
    }

    /// The name and the offset of each field of a struct.
    pub fn fields(&self, id: TypeId) -> Vec<(&str, usize)> {
        match self.types.get(&id) {
            Some(Type { shape: Shape::Struct(fields), .. }) => {
                fields.iter().map(|field| (field.name.as_str(), field.offset)).collect()
            }
            _ => Vec::new(),
        }
    }

    pub fn size(&self, id: TypeId) -> usize {
        match self.types.get(&id) {
            Some(Type { shape: Shape::Array { element, count }, .. }) => {
                count * self.size(*element)
            }
            known => known.and_then(|known| known.size).unwrap_or(0),
        }
    }

    /// Whatever makes no sense is null.
    pub fn decode(&self, id: TypeId, bytes: &[u8]) -> Value {
        let (Some(known), Some(bytes)) = (self.types.get(&id), bytes.get(..self.size(id))) else {
            return Value::Null;
        };
        let at = |offset: usize| bytes.get(offset..).unwrap_or_default();
        let part = |field: &Field| self.decode(field.of, at(field.offset));
        let whole = || bytes.iter().fold(0u64, |number, &byte| number << 8 | u64::from(byte));
        match &known.shape {
            Shape::Number => whole().into(),
            Shape::Names(names) => {
                json!(names.iter().find(|(n, _)| *n == whole()).map(|(_, name)| name))
            }
            Shape::Array { element, count } => {
                (0..*count).map(|n| self.decode(*element, at(n * self.size(*element)))).collect()
            }
            Shape::Struct(fields) => {
                match fields.iter().filter(|field| self.size(field.of) > 0).collect::<Vec<_>>()[..]
                {
                    [] => Value::Null,
                    [only] => part(only),
                    ref all => all.iter().map(|field| (field.name.clone(), part(field))).collect(),
                }
            }
            Shape::Enum { tag, variants } => {
                let tag = tag.as_ref().and_then(|tag| part(tag).as_u64());
                let with_tag = |tag| variants.iter().find(|variant| variant.0 == tag);
                match with_tag(tag).or(with_tag(None)).map(|(_, field)| (&field.name, part(field)))
                {
                    Some((name, Value::Null)) => name.as_str().into(),
                    Some((name, value)) => json!({ name: value }),
                    None => Value::Null,
                }
            }
        }
    }
}
