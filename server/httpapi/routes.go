package httpapi

import (
	"cmp"
	"fmt"
	"path"

	"github.com/dustin/go-humanize"

	"graft"
	"graft/internal/token"
	"graft/remote/wire/wireconnect"
)

// A route has the rules for one procedure of the API.
type route struct {
	name string
	// access is the least that the token must allow. If allVolumes is set, the token
	// must allow it for every volume.
	access     token.Access
	allVolumes bool
	maxBytes   int64
	kind       routeKind
}

// A routeKind says which of the Limits a call counts against.
type routeKind int

const (
	plain routeKind = iota
	polling
	reading
	maintenance
)

const unknownRoute = "unknown"

var routes = map[string]route{
	wireconnect.MetastoreLookupProcedure:      {access: token.Read},
	wireconnect.MetastoreListProcedure:        {access: token.Read},
	wireconnect.MetastoreSnapshotProcedure:    {access: token.Read},
	wireconnect.MetastorePullGraftProcedure:   {access: token.Read, kind: polling},
	wireconnect.MetastorePullCommitsProcedure: {access: token.Read},
	wireconnect.MetastoreSuccessorProcedure:   {access: token.Read},
	wireconnect.MetastoreVerifyProcedure:      {access: token.Read, kind: maintenance},
	wireconnect.PagestoreReadPagesProcedure:   {access: token.Read, kind: reading, maxBytes: maxReadBytes},
	wireconnect.PagestoreWritePagesProcedure:  {access: token.Write, maxBytes: maxWriteBytes},
	wireconnect.MetastoreCommitProcedure:      {access: token.Write, maxBytes: maxCommitBytes},
	wireconnect.MetastoreForkProcedure:        {access: token.Write},
	wireconnect.MetastoreRestoreProcedure:     {access: token.Write},
	wireconnect.MetastoreDeleteProcedure:      {access: token.Admin},
	wireconnect.MetastoreCheckpointProcedure:  {access: token.Admin, kind: maintenance},
	wireconnect.MetastoreCreateProcedure:      {access: token.Admin, allVolumes: true},
	wireconnect.MetastoreCollectProcedure:     {access: token.Admin, allVolumes: true, kind: maintenance},
}

func routeOf(procedure string) route {
	r, known := routes[procedure]
	if !known {
		return route{name: unknownRoute}
	}
	r.name = path.Base(procedure)
	r.maxBytes = cmp.Or(r.maxBytes, maxPlainBytes)
	return r
}

// allow checks the kind of access. The handler checks the volume, which is only known
// once the request has been read.
func (r route) allow(grant token.Grant) error {
	switch {
	case r.allVolumes && !isAdminOfAll(grant):
		return fmt.Errorf("%w: %s needs a token with admin access to '*'", graft.ErrDenied, r.name)
	case grant.Access < r.access:
		return fmt.Errorf("%w: %s needs a token with %s access, and this one has %s", graft.ErrDenied, r.name, r.access, grant.Access)
	}
	return nil
}

func (r route) errTooLarge() error {
	return fmt.Errorf("%w: a %s request has at most %s", graft.ErrTooLarge, r.name, humanize.IBytes(uint64(r.maxBytes)))
}
