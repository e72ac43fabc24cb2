//go:build linux

package fusefs

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/fusefs/internal/describe"
	"graft/fusefs/internal/journals"
	"graft/fusefs/internal/mountstate"
	"graft/fusefs/internal/sidedb"
	"graft/fusefs/internal/sidedir"
)

// maxListed bounds the cost of a status when there are very many side files.
const maxListed = 1000

// localFileWarnings tells of data that lies beside the volume's file, and is not
// replicated. It also works after the mount has ended.
type localFileWarnings struct {
	layout    layout
	dir       mountstate.Dir
	journals  *journals.Files
	databases *sidedb.Set
}

// list ignores files that it cannot read, because the status must always be shown.
func (w localFileWarnings) list() (warnings []string) {
	suffixes, _ := w.journals.Untracked()
	for _, suffix := range suffixes {
		warnings = append(warnings, fmt.Sprintf("%s%s holds data that the volume lacks, until the database checkpoints or closes", w.layout.filePath(), suffix))
	}
	databases := w.databases.Current()
	warnings = append(warnings, w.databases.Warnings(databases)...)
	if names, complete := w.otherSideFiles(databases); len(names) > 0 {
		list := describe.List(names)
		if !complete {
			list += ", at least"
		}
		warnings = append(warnings, fmt.Sprintf("only %s is replicated; these side files stay on this machine: %s", w.layout.name, list))
	}
	return append(warnings, asideWarnings(w.dir)...)
}

// otherSideFiles returns the files in the root directory that a person may believe
// to be replicated. It omits empty files, lock files, journals and the given
// databases. It also reports whether it has looked at every name.
func (w localFileWarnings) otherSideFiles(databases []string) (names []string, complete bool) {
	if w.layout.singleFile {
		return nil, true
	}
	side, err := sidedir.OpenExisting(w.dir.SidePath())
	if err != nil {
		return nil, false
	}
	defer side.Close()
	names, _ = side.Names(".", maxListed)
	complete = len(names) < maxListed
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool {
		_, isSQLite := w.layout.sqliteKind(fuse.FUSE_ROOT_ID, name)
		if isSQLite || name == w.layout.name+journals.DuckDBSuffix || strings.HasSuffix(name, "lock") || slices.Contains(databases, name) {
			return true
		}
		hasContent, _ := journals.HasContent(filepath.Join(w.dir.SidePath(), name))
		return !hasContent
	}), complete
}

// asideWarnings returns a warning for each WAL that a mount has set aside.
func asideWarnings(dir mountstate.Dir) (warnings []string) {
	aside, _ := os.ReadDir(dir.AsidePath())
	for _, f := range aside {
		warnings = append(warnings, fmt.Sprintf("a WAL of an earlier mount did not continue the volume's commits, and was moved to %s; delete it once you need nothing in it",
			filepath.Join(dir.AsidePath(), f.Name())))
	}
	return warnings
}
