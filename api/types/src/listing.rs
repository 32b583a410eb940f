//! Filters and pages for the lists of volumes, snapshots and exports.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tierline_format::annotations::Annotation;

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Selection {
    /// Only the volumes whose names begin so, their snapshots or their exports. `db@` gives the snapshots of `db`.
    pub prefix: Option<String>,
    /// Only those with this label, as `KEY=VALUE` or `KEY`. An export has the labels of its volumes.
    pub label: Option<String>,
    /// The last name of the page before: `VOLUME`, `VOLUME@SNAPSHOT`, or an export's NQN or else its IQN.
    pub after: Option<String>,
    /// The most to list. With this or `after`, the list is in the order of those names.
    pub limit: Option<u32>,
}

impl Selection {
    /// `name` is without its pool.
    pub fn admits(&self, name: &str, annotation: &Annotation) -> bool {
        self.prefix.as_ref().is_none_or(|prefix| name.starts_with(prefix))
            && self.label.as_ref().is_none_or(|label| annotation.has_label(label))
    }

    /// A page goes by names, so what comes or goes between two requests makes no other item repeat or be left out.
    pub fn page<T>(&self, mut items: Vec<T>, name_of: impl Fn(&T) -> String) -> Vec<T> {
        if self.after.is_some() || self.limit.is_some() {
            items.retain(|item| self.after.as_ref().is_none_or(|after| name_of(item) > *after));
            items.sort_by_cached_key(name_of);
            items.truncate(self.limit.map_or(usize::MAX, |limit| limit as usize));
        }
        items
    }
}
