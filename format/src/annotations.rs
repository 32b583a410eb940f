//! What users have noted of volumes and snapshots, and what each clone was made of. No I/O depends on any of it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Catalog, Error, VolumeId};

const LABELS_MAX: usize = 32;
const LABEL_BYTES_MAX: usize = 255;
const COMMENT_BYTES_MAX: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Annotation {
    pub labels: BTreeMap<String, String>,
    pub comment: String,
}

/// What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct ChangeAnnotation {
    /// A label whose value is null is removed.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, Option<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnnotationRecord {
    /// A volume or a snapshot.
    pub unit: VolumeId,
    #[serde(flatten)]
    pub annotation: Annotation,
    /// The snapshot or the volume that it is a clone of. That may have been deleted, and its id is never used again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<VolumeId>,
}

fn check_key(key: &str) -> Result<(), Error> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte);
    if (1..=LABEL_BYTES_MAX).contains(&key.len()) && key.bytes().all(is_plain) {
        return Ok(());
    }
    Err(Error::Invalid(format!(
        "{:?} cannot name a label; use up to {LABEL_BYTES_MAX} letters, digits, '-', '_', '.' and '/'",
        String::from_iter(key.chars().take(80))
    )))
}

fn check_text(what: &str, text: &str, bytes_max: usize) -> Result<(), Error> {
    if text.len() > bytes_max || text.contains(char::is_control) {
        return Err(Error::Invalid(format!("{what} is one line of text, of up to {bytes_max} bytes")));
    }
    Ok(())
}

impl ChangeAnnotation {
    pub fn applied_to(&self, old: &Annotation) -> Result<Annotation, Error> {
        let mut new = old.clone();
        for (key, value) in &self.labels {
            check_key(key)?;
            match value {
                Some(value) => {
                    check_text("a label's value", value, LABEL_BYTES_MAX)?;
                    new.labels.insert(key.clone(), value.clone())
                }
                None => new.labels.remove(key),
            };
        }
        if new.labels.len() > LABELS_MAX {
            return Err(Error::Invalid(format!("a volume or a snapshot has at most {LABELS_MAX} labels")));
        }
        if let Some(comment) = &self.comment {
            check_text("a comment", comment, COMMENT_BYTES_MAX)?;
            new.comment.clone_from(comment);
        }
        Ok(new)
    }
}

impl Annotation {
    /// `selector` is `KEY=VALUE`, or `KEY` for any value.
    pub fn has_label(&self, selector: &str) -> bool {
        match selector.split_once('=') {
            Some((key, value)) => self.labels.get(key).is_some_and(|own| own == value),
            None => self.labels.contains_key(selector),
        }
    }
}

impl Catalog {
    fn annotation_record(&self, unit: VolumeId) -> Option<&AnnotationRecord> {
        self.annotations.binary_search_by_key(&unit, |it| it.unit).ok().map(|place| &self.annotations[place])
    }

    pub fn annotation(&self, unit: VolumeId) -> Annotation {
        self.annotation_record(unit).map(|it| it.annotation.clone()).unwrap_or_default()
    }

    pub fn parent_of(&self, clone: VolumeId) -> Option<VolumeId> {
        self.annotation_record(clone)?.parent
    }

    pub fn annotate(&mut self, unit: VolumeId, change: &ChangeAnnotation) -> Result<(), Error> {
        let annotation = change.applied_to(&self.annotation(unit))?;
        self.set_annotation(AnnotationRecord { unit, annotation, parent: self.parent_of(unit) });
        Ok(())
    }

    pub fn set_annotation(&mut self, record: AnnotationRecord) {
        let place = match self.annotations.binary_search_by_key(&record.unit, |it| it.unit) {
            Ok(place) => place..place + 1,
            Err(place) => place..place,
        };
        let says_something = record.annotation != Annotation::default() || record.parent.is_some();
        self.annotations.splice(place, says_something.then_some(record));
    }
}
