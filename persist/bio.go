package persist

// bio is a goroutine that runs slow disk jobs in order. There is one for fsync
// and one for closing, moving and unlinking, so that freeing a large file never
// delays a sync.
type bio struct {
	jobs chan func()
	done chan struct{}
}

func startBio() *bio {
	// Each source of jobs has at most one queued, so submit does not block.
	b := &bio{jobs: make(chan func(), 16), done: make(chan struct{})}
	go func() {
		defer close(b.done)
		for job := range b.jobs {
			job()
		}
	}()
	return b
}

func (b *bio) submit(job func()) { b.jobs <- job }

// run waits for job, and so for all jobs before it.
func (b *bio) run(job func() error) error {
	result := make(chan error, 1)
	b.submit(func() { result <- job() })
	return <-result
}

// drain waits for the jobs submitted so far.
func (b *bio) drain() { _ = b.run(func() error { return nil }) }

func (b *bio) stop() {
	close(b.jobs)
	<-b.done
}
