package server

import (
	"testing"

	"graft/internal/objstore"
	"graft/internal/objstore/memstore"
	"graft/remote"
	. "graft/remote/remotetest"
)

func TestContractInMemory(t *testing.T) {
	Run(t, func(t *testing.T) (a, b remote.Remote) {
		store := memstore.New()
		return open(t, store, Options{}), open(t, store, Options{})
	})
}

func TestContractOnOneServerWithCache(t *testing.T) {
	Run(t, func(t *testing.T) (a, b remote.Remote) {
		s := open(t, memstore.New(), Options{CacheDir: t.TempDir(), CacheSize: 1 << 20, PartExtents: 2})
		return s, s
	})
}

func TestContractInDirectory(t *testing.T) {
	Run(t, func(t *testing.T) (a, b remote.Remote) {
		store, err := objstore.OpenDir(t.TempDir())
		Must(t, err)
		return open(t, store, Options{}), open(t, store, Options{})
	})
}
