package server

import (
	"log/slog"
	"testing"
	"testing/synctest"

	"graft/internal/objstore/memstore"
	. "graft/remote/remotetest"
	"graft/server/internal/volume"
)

func TestVolumesWorkAfterEvictionFromMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := open(t, memstore.New(), Options{})
		s.volumes = volume.NewTable(t.Context(), volume.Config{
			Bucket: s.bucket, Parts: s.parts, Logger: slog.New(slog.DiscardHandler),
			IndexCommits: s.opts.IndexCommits, PartExtents: s.opts.PartExtents, IdleBytes: 8 << 10,
		})
		var volumes []*Volume
		for range 20 {
			v := NewVolume(t, s, "")
			v.Write(Content{0: 2})
			volumes = append(volumes, v)
		}
		cached := 0
		for _, v := range volumes {
			inMemory := s.volumes.Acquire(v.ID())
			if inMemory.Cached() != nil {
				cached++
			}
			s.volumes.Release(inMemory)
		}
		atMost(t, "volumes in memory", cached, 8)
		for _, v := range volumes {
			v.Write(Content{1: 2})
			v.Check()
		}
	})
}
