package main

import (
	"os"

	h "graft/integration/harness"
)

// limits measures what this machine's kernel allows any FUSE file system.
func limits(r *run) {
	dir := h.TempDir(r)
	side := h.NewMount(r, h.DirRemote(r), "--no-passthrough").SideFile("side")
	large := dir + "/large"
	small := dir + "/small"
	loadPages(r, large)
	h.Exec(r, "dd", "if="+large, "of="+small, "bs=4096", "conv=fsync")

	var request, folios samples
	for range r.rounds {
		request = append(request, smallWrite(r, side)-smallWrite(r, dir+"/plain"))
		folios = append(folios, warmReads(r, testFile{file: small})/warmReads(r, testFile{file: large}))
	}
	r.report.add("What a FUSE request adds to a small write: µs", target{}, request...)
	r.report.add("Warm 4 KiB random reads on ext4, of a file cached in single pages: × one in large folios", target{}, folios...)
}

// smallWrite returns the µs that a write of a WAL frame's header takes.
func smallWrite(r *run, path string) float64 {
	f := openFile(r, path, os.O_WRONLY|os.O_CREATE)
	defer f.Close()
	return 1e6 / pageRate(r, func(page []byte, _ int64) (int, error) { return f.WriteAt(page[:24], 0) })
}
