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

// A plain object moves in parts, several at a time, from and to memory.
const (
	plainKey     = "plain"
	plainPart    = 8 * h.MiB
	plainStreams = 16
)

func plainClient(r *run, b bucket) *minio.Client {
	keys := b.near.S3.Credentials()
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

func plainDownload(r *run, client *minio.Client, data []byte) {
	var parts errgroup.Group
	parts.SetLimit(plainStreams)
	for at := 0; at < len(data); at += plainPart {
		parts.Go(func() error {
			var part minio.GetObjectOptions
			if err := part.SetRange(int64(at), int64(at+plainPart-1)); err != nil {
				return err
			}
			body, _, _, err := minio.Core{Client: client}.GetObject(context.Background(), s3test.Bucket, plainKey, part)
			if err != nil {
				return err
			}
			defer body.Close()
			_, err = io.ReadFull(body, data[at:at+plainPart])
			return err
		})
	}
	h.Must(r, parts.Wait())
}

func coldTransfer(r *run) {
	b, size := newBucket(r), r.bulkSize()
	client, data := plainClient(r, b), h.Random(1, int(size))
	var upload, download, push, read, hydrate samples
	timed := func(into *samples, work func(r *run) float64) {
		h.Exec(r, "sync", "-f", os.TempDir())
		r.part(func(r *run) { *into = append(*into, work(r)) })
	}
	for round := range r.fewRounds() {
		volume := fmt.Sprint("v", round)
		timed(&upload, func(r *run) float64 { return throughput(size, func() { plainUpload(r, client, data) }) })
		timed(&push, func(r *run) float64 {
			m := mount(r, b.far, volume, "--create", "--sync", "off")
			writeBulk(r, m.File, size)
			return throughput(size, m.Push)
		})
		timed(&download, func(r *run) float64 { return throughput(size, func() { plainDownload(r, client, data) }) })
		timed(&read, func(r *run) float64 {
			f := openFile(r, b.far.Mount(r, volume), os.O_RDONLY)
			defer f.Close()
			return readAll(r, f, size)
		})
		timed(&hydrate, func(r *run) float64 {
			m := mount(r, b.far, volume)
			return throughput(size, func() { m.Do("hydrate") })
		})
	}
	r.report.add("Parallel download of a plain object: MiB/s", target{}, download...)
	r.report.add("Cold sequential read: × that download", atLeast(0.7), read.over(download)...)
	r.report.add("`hydrate`: × that download", atLeast(0.7), hydrate.over(download)...)
	r.report.add("Parallel upload of a plain object: MiB/s", target{}, upload...)
	r.report.add("`push`: × that upload", atLeast(0.7), push.over(upload)...)
}
