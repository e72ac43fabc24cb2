package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"

	"golang.org/x/sys/unix"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// The names of the contenders that have targets.
const (
	withPassthrough    = "Graft"
	withoutPassthrough = "Graft, no passthrough"
)

// A contender is a file system under test.
type contender struct {
	name    string
	noFsync string // if it ignores fsync, what it does instead
	start   func(r *run, bucket *h.Remote) testFile
}

// A testFile is a file on a running contender.
type testFile struct {
	file      string
	backing   string // the directory of the contender's local copies, if it has any
	awaitIdle func() // waits for background work, which would slow down the next contender
}

func (r *run) contenderList() []contender {
	all := []contender{
		{name: withPassthrough, start: graft("passthrough")},
		{name: withoutPassthrough, start: graft("plain", "--no-passthrough")},
		{"s3backer", "written blocks wait in its memory.", s3backer},
		{"rclone", "it writes to an unsynced local copy, and uploads that after the close.", rclone},
	}
	picked := []contender{{name: "ext4", start: disk}}
	for _, c := range all {
		if r.contenders.MatchString(c.name) {
			picked = append(picked, c)
		}
	}
	for _, p := range r.peers {
		picked = append(picked, contender{name: p.name, start: p.start})
	}
	return picked
}

func disk(r *run, _ *h.Remote) testFile {
	dir := h.TempDir(r)
	var fs unix.Statfs_t
	h.Must(r, unix.Statfs(dir, &fs))
	if fs.Type != unix.EXT4_SUPER_MAGIC {
		r.Fatalf("%s is not on ext4: set TMPDIR", dir)
	}
	return testFile{file: dir + "/data"}
}

func graft(volume string, flags ...string) func(*run, *h.Remote) testFile {
	return func(r *run, bucket *h.Remote) testFile {
		m := h.NewClient(r, bucket).NewMount(bucket, volume, h.TempDir(r), append(flags, "--create")...)
		return testFile{m.File, m.Client.DataDir, m.Push}
	}
}

func (p peer) start(r *run, _ *h.Remote) testFile {
	file := filepath.Join(p.dir, fmt.Sprintf("bench-%d.db", os.Getpid()))
	r.Cleanup(func() {
		for _, suffix := range []string{"-journal", "-wal", "-shm", ""} {
			_ = os.Remove(file + suffix)
		}
	})
	return testFile{file: file}
}

// serve starts a FUSE server and waits until it has mounted dir.
func serve(r *run, dir string, env []string, program string, args ...string) {
	cmd := exec.Command(program, args...)
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH"), "HOME=" + h.TempDir(r)}, env...)
	server := h.Start(r, cmd)
	h.Eventually(r, func() error {
		if server.Exited() {
			r.Fatalf("%s: %s", program, server.Output())
		}
		if !h.Mounted(dir) {
			return fmt.Errorf("%s does not mount: %s", program, server.Output())
		}
		return nil
	})
}

var noDirtyBlocks = regexp.MustCompile(`block_cache_dirty_ratio +0\.0+\n`)

// s3backer serves one file of a fixed size, so it is used as its manual says: under ext4 on a loop device.
func s3backer(r *run, bucket *h.Remote) testFile {
	outer := h.TempDir(r)
	inner := h.TempDir(r)
	keys := bucket.S3.Credentials()
	// --region would make it look up the bucket as a host name.
	serve(r, outer, nil, "s3backer", "-f", "--quiet", "--baseURL="+bucket.S3.Endpoint()+"/",
		"--accessId="+keys.AccessKey, "--accessKey="+keys.SecretKey, "--prefix=s3backer/", "--size=4g", "--blockSize=256k",
		"--listBlocks", "--blockCacheSize=6000", "--md5CacheSize=0", "--md5CacheTime=0", "--minWriteDelay=0", s3test.Bucket, outer)
	h.Exec(r, "mkfs.ext4", "-q", "-F", "-E", "nodiscard,lazy_itable_init=0", outer+"/file")
	h.Exec(r, "mount", "-o", "loop", outer+"/file", inner)
	r.Cleanup(func() { h.Exec(r, "umount", inner) })
	return testFile{inner + "/data", outer, func() {
		h.Exec(r, "sync", "-f", inner)
		h.Eventually(r, func() error {
			if !noDirtyBlocks.Match(h.ReadFile(r, outer+"/stats")) {
				return errors.New("s3backer does not finish its uploads")
			}
			return nil
		})
	}}
}

// rclone is set to upload only after the run has ended, which can only improve its results.
func rclone(r *run, bucket *h.Remote) testFile {
	dir := h.TempDir(r)
	cache := h.TempDir(r)
	keys := bucket.S3.Credentials()
	serve(r, dir, []string{
		"RCLONE_S3_PROVIDER=Other", "RCLONE_S3_ENDPOINT=" + bucket.S3.Endpoint(), "RCLONE_S3_REGION=us-east-1",
		"RCLONE_S3_ACCESS_KEY_ID=" + keys.AccessKey, "RCLONE_S3_SECRET_ACCESS_KEY=" + keys.SecretKey, "AWS_EC2_METADATA_DISABLED=true",
	}, "rclone", "mount", ":s3:"+s3test.Bucket+"/rclone", dir, "--vfs-cache-mode=full", "--vfs-write-back=1h", "--cache-dir="+cache)
	return testFile{file: dir + "/data", backing: cache}
}
