//! Clones of snapshots and of volumes. They share layers, so they take as long at any size.

use tierline_format::annotations::{Annotation, AnnotationRecord, ChangeAnnotation};
use tierline_format::{Catalog, Error, Failure, Volume};
use tierline_policies::reservation::Reservations;
use tierline_policies::settings::VolumeSettings;

use super::space::SpaceRules;
use super::{check_ids, check_new_volume, settings, settled_volume, snapshots};
use crate::Pool;
use crate::create::new_uuid;
use crate::plan::Plan;
use crate::remote::caches;
use crate::transaction::{Purpose, Transaction};

/// `source` is a snapshot, or a volume as it is now. `settings` gets those of its volume, less what that has set aside.
pub async fn plan<'a>(
    pool: &'a mut Pool,
    source: &str,
    name: &str,
    settings: impl FnOnce(VolumeSettings) -> VolumeSettings,
    annotation: &ChangeAnnotation,
) -> Result<Plan<'a, Volume>, Error> {
    let parent = pool.catalog.unit(pool.id_of(source)?).ok_or(Failure::Gone)?;
    let origin = settled_volume(pool, source.split('@').next().unwrap_or(source))?.clone();
    check_new_volume(pool, name)?;
    let inherited =
        VolumeSettings { pinned: false, min_share_percent: 0, reserve_space: false, ..origin.settings };
    let clone = Volume {
        id: pool.catalog.next_volume,
        name: name.into(),
        uuid: new_uuid(),
        settings: settings(inherited),
        size_bytes: parent.size_bytes,
        reservations: Reservations::default(),
        ..origin.clone()
    };
    settings::check_settings(pool, &clone)?;
    let annotation = annotation.applied_to(&Annotation::default())?;
    let (id, origin_id, base) = (clone.id, origin.id, parent.layer);
    let add = move |pool: &Pool, catalog: &mut Catalog| {
        let clone =
            Volume { id: catalog.new_volume_id(), layer: catalog.add_layer(Some(base)), ..clone.clone() };
        SpaceRules::inherited(&pool.catalog, origin_id, &clone).apply(pool, catalog, &clone)?;
        let annotation = annotation.clone();
        catalog.set_annotation(AnnotationRecord { unit: clone.id, annotation, parent: Some(parent.id) });
        Ok::<_, Error>(clone)
    };
    let mut outcome = pool.catalog.clone();
    if source.contains('@') {
        let clone = add(pool, &mut outcome)?;
        return super::plan_addition(pool, outcome, clone).await;
    }

    caches::check_not_a_cache(pool, origin_id, "clone")?;
    snapshots::check_depth(&pool.catalog, &origin).and(check_ids(pool, 2))?;
    outcome.cover(origin_id, base);
    let clone = add(pool, &mut outcome)?;
    outcome.volumes.push(clone.clone());
    let draft = Transaction::prepare(pool, Purpose::Command, outcome).await?.draft();
    let name =
        move |pool: &Pool, catalog: &mut Catalog| add(pool, catalog).map(|it| catalog.volumes.push(it));
    Ok(draft.then(
        async move { snapshots::freeze(pool, &[(origin_id, base)], &[id], name).await.map(|()| clone) },
    ))
}
