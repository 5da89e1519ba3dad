//! The one thread that writes the index, so that no download waits for a sync.

use std::collections::BTreeSet;
use std::sync::Weak;
use std::sync::mpsc::Receiver;

use super::Store;
use super::index::{Error, Index};
use crate::downloads::catalog::FileId;

/// Works at each ring of `bell`, until the store is gone.
pub(super) fn keep(store: &Weak<Store>, mut index: Index, bell: &Receiver<()>) {
    while let Some(store) = bell.recv().ok().and_then(|()| store.upgrade()) {
        store.empty_trash();
        let unsaved: BTreeSet<FileId> = std::mem::take(&mut store.state.lock().unsaved);
        for file in unsaved {
            if let Err(error) = save(&store, &mut index, file) {
                store.fail(Some(file), &error);
            }
        }
        let live_files = store.state.lock().catalog.len();
        if let Err(error) = index.compact(live_files, |file| store.state.lock().catalog.get(file).is_some()) {
            store.fail(None, &error);
        }
    }
}

/// The bytes reach the disk before the line that lists them, so a power cut leaves no wrong file.
fn save(store: &Store, index: &mut Index, file: FileId) -> Result<(), Error> {
    let Some(record) = store.state.lock().catalog.snapshot(file) else { return Ok(()) };
    if record.len_on_disk() > 0 {
        store.folder.read(file)?.sync_data()?;
        index.append(&record)?;
    }
    Ok(())
}
