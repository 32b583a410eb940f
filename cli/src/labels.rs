//! The flags that label volumes and snapshots, and that choose among them.

use tierline_api_types::{Annotation, ChangeAnnotation, Selection};

#[derive(clap::Args)]
#[group(id = "labels")]
pub struct LabelFlags {
    /// Give it a label, by which lists can find it. Repeat this for more
    #[arg(long, value_name = "KEY=VALUE", value_parser = label)]
    label: Vec<(String, String)>,
    /// Take a label away
    #[arg(long, value_name = "KEY")]
    remove_label: Vec<String>,
    /// A line of text for whoever looks at it
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
}

impl LabelFlags {
    pub const IDS: [&str; 3] = ["label", "remove_label", "comment"];
}

fn label(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.trim().into(), value.into())).ok_or("write it as KEY=VALUE")
}

impl From<LabelFlags> for ChangeAnnotation {
    fn from(LabelFlags { label, remove_label, comment }: LabelFlags) -> Self {
        let removed = remove_label.into_iter().map(|key| (key, None));
        Self {
            labels: removed.chain(label.into_iter().map(|(key, value)| (key, Some(value)))).collect(),
            comment,
        }
    }
}

#[derive(clap::Args)]
pub struct Filter {
    /// Only those with this label
    #[arg(long, value_name = "KEY[=VALUE]")]
    label: Option<String>,
    /// Only those whose names, after the pool's, begin with this
    #[arg(long, value_name = "TEXT")]
    prefix: Option<String>,
}

impl Filter {
    pub fn is_set(&self) -> bool {
        self.label.is_some() || self.prefix.is_some()
    }

    pub fn admits(&self, name: &str, annotation: &Annotation) -> bool {
        Selection { label: self.label.clone(), prefix: self.prefix.clone(), ..Selection::default() }
            .admits(name, annotation)
    }
}

#[derive(clap::Args)]
pub struct Repeat {
    /// Succeed too if it has been done already, so that a script can run it again
    #[arg(long)]
    pub idempotent: bool,
}

impl Repeat {
    /// A daemon of an older version would refuse the parameter.
    pub fn query(&self, separator: char) -> String {
        if self.idempotent { format!("{separator}idempotent=true") } else { String::new() }
    }
}

/// Such as `app=shop team=web`.
pub fn words(annotation: &Annotation) -> String {
    Vec::from_iter(annotation.labels.iter().map(|(key, value)| format!("{key}={value}"))).join(" ")
}
