package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"golang.org/x/sync/errgroup"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

// For comparison, a plain S3 object is transferred in parts, several at a time.
const (
	plainKey     = "plain"
	plainPart    = 8 * h.MiB
	plainStreams = 16
)

func plainClient(r *run, b bucket) *minio.Client {
	keys := b.direct.S3.Credentials()
	client, err := minio.New(strings.TrimPrefix(b.proxy.Endpoint(), "http://"), &minio.Options{
		Creds:  credentials.NewStaticV4(keys.AccessKey, keys.SecretKey, ""),
		Region: "us-east-1",
	})
	h.Must(r, err)
	return client
}

func plainUpload(r *run, client *minio.Client, data []byte) {
	_, err := client.PutObject(context.Background(), s3test.Bucket, plainKey, bytes.NewReader(data), int64(len(data)),
		minio.PutObjectOptions{PartSize: plainPart, NumThreads: plainStreams, DisableContentSha256: true})
	h.Must(r, err)
}

// plainDownload hands each part's body to keep.
func plainDownload(r *run, client *minio.Client, size int64, keep func(at int64, part io.Reader) error) {
	var parts errgroup.Group
	parts.SetLimit(plainStreams)
	for at := int64(0); at < size; at += plainPart {
		parts.Go(func() error {
			var part minio.GetObjectOptions
			if err := part.SetRange(at, at+plainPart-1); err != nil {
				return err
			}
			body, _, _, err := minio.Core{Client: client}.GetObject(context.Background(), s3test.Bucket, plainKey, part)
			if err != nil {
				return err
			}
			defer body.Close()
			return keep(at, body)
		})
	}
	h.Must(r, parts.Wait())
}

func downloadToMemory(r *run, client *minio.Client, data []byte) float64 {
	// Memory that was left alone for a while can be slow at the first touch.
	for at := 0; at < len(data); at += h.Page {
		data[at]++
	}
	return throughput(int64(len(data)), func() {
		plainDownload(r, client, int64(len(data)), func(at int64, part io.Reader) error {
			_, err := io.ReadFull(part, data[at:at+plainPart])
			return err
		})
	})
}

func downloadToFile(r *run, client *minio.Client, size int64) float64 {
	f := openFile(r, h.TempDir(r)+"/plain", os.O_WRONLY|os.O_CREATE)
	defer f.Close()
	return throughput(size, func() {
		plainDownload(r, client, size, func(at int64, part io.Reader) error {
			_, err := io.CopyBuffer(io.NewOffsetWriter(f, at), part, make([]byte, 256*h.KiB))
			return err
		})
		h.Must(r, f.Sync())
	})
}

func coldTransfer(r *run) {
	b := newBucket(r)
	size := r.bulkSize()
	client := plainClient(r, b)
	data := h.Random(1, int(size))
	var upload, download, saved, push, read, hydrate samples
	timed := func(into *samples, work func(r *run) float64) {
		h.Exec(r, "sync", "-f", os.TempDir())
		r.part(func(r *run) { *into = append(*into, work(r)) })
	}
	for round := range r.fewRounds() {
		volume := fmt.Sprint("v", round)
		timed(&upload, func(r *run) float64 { return throughput(size, func() { plainUpload(r, client, data) }) })
		timed(&push, func(r *run) float64 {
			m := mount(r, b.delayed, volume, "--create", "--sync", "off")
			writeBulk(r, m.File, size)
			return throughput(size, m.Push)
		})
		timed(&download, func(r *run) float64 { return downloadToMemory(r, client, data) })
		timed(&saved, func(r *run) float64 { return downloadToFile(r, client, size) })
		timed(&read, func(r *run) float64 {
			f := openFile(r, b.delayed.Mount(r, volume), os.O_RDONLY)
			defer f.Close()
			return readAll(r, f, size)
		})
		timed(&hydrate, func(r *run) float64 {
			m := mount(r, b.delayed, volume)
			return throughput(size, func() { m.Do("hydrate") })
		})
	}
	r.report.add("Parallel download of a plain object into memory: MiB/s", target{}, download...)
	r.report.add("Cold sequential read: × the download into memory", atLeast(0.7), read.dividedBy(download)...)
	r.report.add("`hydrate`: × the download into memory", atLeast(0.7), hydrate.dividedBy(download)...)
	r.report.add("The same download into a file, with its fsync: MiB/s", target{}, saved...)
	r.report.add("Cold sequential read: × the download into a file", atLeast(0.7), read.dividedBy(saved)...)
	r.report.add("`hydrate`: × the download into a file", atLeast(0.7), hydrate.dividedBy(saved)...)
	r.report.add("Parallel upload of a plain object: MiB/s", target{}, upload...)
	r.report.add("`push`: × that upload", atLeast(0.7), push.dividedBy(upload)...)
}
