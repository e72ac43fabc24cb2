//go:build linux

package fusefs

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"

	"graft/replica"
)

func (h host) Warnings() (warnings []string) {
	behind := h.volume.Behind() // a fork gives up the pull that was held back
	h.mu.Lock()
	if behind && h.holder != "" {
		warnings = append(warnings, h.holder)
	}
	h.mu.Unlock()
	journals, _ := h.journals() // a status is shown whatever can be read
	for _, suffix := range journals {
		warnings = append(warnings, fmt.Sprintf("%s%s holds data that the volume lacks, until the database checkpoints or closes", h.File(), suffix))
	}
	databases := h.strays.current()
	warnings = append(warnings, strayWarnings(h.volume, databases)...)
	if names, all := h.localOnly(databases); len(names) > 0 {
		list := abridge(names)
		if !all {
			list += ", at least"
		}
		warnings = append(warnings, fmt.Sprintf("only %s is replicated; these side files stay on this machine: %s", h.opts.Name, list))
	}
	return append(warnings, asideWarnings(h.volume)...)
}

func asideWarnings(v *replica.Volume) (warnings []string) {
	aside, _ := os.ReadDir(asideDir(v))
	for _, f := range aside {
		warnings = append(warnings, fmt.Sprintf("a WAL of an earlier mount did not continue the volume's commits, and was moved to %s; delete it once you need nothing in it",
			filepath.Join(asideDir(v), f.Name())))
	}
	return warnings
}

// mostListed bounds what a status costs beside many side files.
const mostListed = 1000

// localOnly returns other side files that a person may think are replicated, and
// whether it has looked at all.
func (m *Mount) localOnly(databases []string) (names []string, all bool) {
	if m.single {
		return nil, true
	}
	side, err := openExistingSideDir(sidePath(m.volume))
	if err != nil {
		return nil, false
	}
	defer side.close()
	names, _ = side.names(".", mostListed)
	all = len(names) < mostListed
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool {
		_, scratch := m.scratchNamed(fuse.FUSE_ROOT_ID, name)
		if scratch || name == m.opts.Name+duckSuffix || strings.HasSuffix(name, "lock") || slices.Contains(databases, name) {
			return true
		}
		ok, _ := hasContent(filepath.Join(sidePath(m.volume), name))
		return !ok
	}), all
}

func abridge(items []string) string {
	const most = 5
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}

// openers returns the threads that opened the mount's files.
func (m *Mount) openers() (threads []int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, h := range m.handles {
		if !h.helper {
			threads = append(threads, int(h.pid))
		}
	}
	return threads
}

// usersOf returns the processes that have a file or their directory under path.
// Reading these links does not touch what they point to.
func usersOf(path string) (pids []int) {
	processes, _ := os.ReadDir("/proc")
	for _, p := range processes {
		pid, err := strconv.Atoi(p.Name())
		if err != nil {
			continue
		}
		dir := "/proc/" + p.Name()
		links := []string{dir + "/cwd"}
		descriptors, _ := os.ReadDir(dir + "/fd")
		for _, d := range descriptors {
			links = append(links, dir+"/fd/"+d.Name())
		}
		if slices.ContainsFunc(links, func(link string) bool {
			target, _ := os.Readlink(link)
			return within(target, path)
		}) {
			pids = append(pids, pid)
		}
	}
	return pids
}

// describe names the processes of the threads.
func describe(threads []int) string {
	var names []string
	for _, thread := range threads {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
		_, rest, _ := strings.Cut(string(status), "\nTgid:\t")
		pid, _, _ := strings.Cut(rest, "\n")
		if name, err := os.ReadFile("/proc/" + pid + "/comm"); err == nil {
			names = append(names, fmt.Sprintf("%s (pid %s)", strings.TrimSpace(string(name)), pid))
		}
	}
	if len(names) == 0 {
		return "a process that cannot be named"
	}
	slices.Sort(names)
	return abridge(slices.Compact(names))
}
