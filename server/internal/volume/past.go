package volume

import (
	"context"

	"graft"
	"graft/server/internal/format"
	"graft/server/internal/index"
	"graft/server/internal/memory"
)

// ViewAt returns the view at a commit between st's floor and its newest commit.
func (v *Volume) ViewAt(ctx context.Context, st *State, lsn graft.LSN) (index.View, error) {
	if lsn < st.Oldest() {
		return index.View{}, st.FloorError()
	}
	if view, ok := v.cache.viewAt(st, lsn); ok {
		return view, nil
	}
	root := format.RootRef{Volume: v.id}
	err := v.bucket.EachRoot(ctx, v.id, st.Floor().Number, func(ref format.RootRef) bool {
		if ref.LSN <= lsn {
			root = ref
		}
		return ref.LSN > lsn
	})
	if err != nil {
		return index.View{}, err
	}
	if root.LSN < st.Oldest() {
		return index.View{}, st.floorRootMissing()
	}
	view, err := v.readView(ctx, root, lsn)
	if err := v.ConfirmRead(ctx, st, err); err != nil {
		return index.View{}, err
	}
	v.cache.addView(st.epoch, view)
	return view, memory.Reserve(ctx, view.MemorySize())
}

// EntryAt returns a commit of st's history, without its extents.
func (v *Volume) EntryAt(ctx context.Context, st *State, lsn graft.LSN) (format.Entry, error) {
	if err := st.CheckKept(lsn); err != nil {
		return format.Entry{}, err
	}
	if entry, ok := v.cachedEntry(st, lsn); ok {
		return entry, nil
	}
	entry, err := v.UnconfirmedEntryAt(ctx, st, lsn)
	return entry, v.ConfirmRead(ctx, st, err)
}

// UnconfirmedEntryAt is EntryAt for a caller that reads several commits and then
// calls ConfirmRead once. The commit must be one that st keeps.
func (v *Volume) UnconfirmedEntryAt(ctx context.Context, st *State, lsn graft.LSN) (format.Entry, error) {
	if entry, ok := v.cachedEntry(st, lsn); ok {
		return entry, nil
	}
	c, err := v.bucket.ReadCommit(ctx, v.id, lsn)
	if err != nil {
		return format.Entry{}, err
	}
	return c.Entry, nil
}

func (v *Volume) cachedEntry(st *State, lsn graft.LSN) (format.Entry, bool) {
	if lsn > 0 && lsn == st.Oldest() {
		return st.Floor().Entry, true
	}
	if view, ok := v.cache.viewAt(st, lsn); ok {
		return view.Head(), true
	}
	return format.Entry{}, false
}
