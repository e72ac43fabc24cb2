//go:build linux

package mountpoint

import (
	"os"
	"slices"
	"strconv"
)

// Users returns the processes that have an open file, or their working directory,
// at or under path. It only reads links in /proc, which does not touch their targets.
func Users(path string) (pids []int) {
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
