package server

import (
	"runtime"
	"testing"

	"graft"
	"graft/internal/objstore"
	"graft/internal/pageset"
	"graft/remote"
	. "graft/remote/remotetest"
)

// BenchmarkGibibyte pushes 1 GiB to a directory and reads it back, and reports
// the most memory that the process has taken from the system for its heap.
func BenchmarkGibibyte(b *testing.B) {
	const pages = 1 << 18
	for name, random := range map[string]int{"random": graft.PageSize, "half": graft.PageSize / 2} {
		var samples [64][]byte
		for i := range samples {
			samples[i] = PageData(pageset.Index(i), 1)
			clear(samples[i][random:])
		}
		store, err := objstore.OpenDir(b.TempDir())
		Must(b, err)
		v := NewVolume(b, open(b, store, Options{}), "")
		measure := func(what string, work func()) {
			b.Run(name+"/"+what, func(b *testing.B) {
				b.SetBytes(pages * graft.PageSize)
				for b.Loop() {
					work()
				}
				var memory runtime.MemStats
				runtime.ReadMemStats(&memory)
				b.ReportMetric(float64(memory.HeapSys>>20), "heap-MiB")
			})
		}
		measure("push", func() {
			segments, err := v.Remote.WritePages(b.Context(), v.ID(), func(yield func(remote.Page, error) bool) {
				for page := range pageset.Index(pages) {
					if !yield(remote.Page{Index: page, Data: samples[page%64]}, nil) {
						return
					}
				}
			})
			Must(b, err)
			v.Apply(remote.CommitRequest{Base: v.Head, ID: graft.NewCommitID(), Length: pages * graft.PageSize, Segments: segments}, nil)
		})
		measure("read", func() {
			_, err := v.Remote.ReadPages(b.Context(), v.Head, pageset.Range(0, pages), discard)
			Must(b, err)
		})
	}
}
