//! Tells the catalog which files are in use, because those keep their disk space whatever it does.

use std::sync::Arc;

use hitgate_core::downloads::catalog::FileId;

use super::Store;

/// Each reader and writer holds one. Making and dropping it lock the store's state.
pub(super) struct InUse {
    store: Arc<Store>,
    file: FileId,
}

impl InUse {
    /// `None` if the file is gone.
    pub(super) fn new(store: &Arc<Store>, file: FileId) -> Option<Self> {
        let is_there = store.state.lock().catalog.note_opened(file);
        is_there.then(|| Self { store: store.clone(), file })
    }
}

impl Drop for InUse {
    fn drop(&mut self) {
        self.store.state.lock().catalog.note_closed(self.file);
    }
}
