package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/rs/zerolog"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/aofproxy/aofproxy/internal/config"
	"github.com/aofproxy/aofproxy/metrics"
	"github.com/aofproxy/aofproxy/proxy"
)

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the proxy",
		Args:  func(_ *cobra.Command, args []string) error { return config.NoArgs(args) },
		RunE: func(cmd *cobra.Command, _ []string) error {
			settings, err := config.Load(cmd.Flags(), os.Environ())
			if err != nil {
				return err
			}
			ctx, stop := untilSignal(cmd.Context())
			defer stop()
			return serve(ctx, settings)
		},
	}
	config.AddFlags(cmd.Flags())
	return cmd
}

func serve(ctx context.Context, settings config.Settings) error {
	server, err := proxy.Open(settings, newLogger(settings))
	if err != nil {
		return err
	}
	defer func() { _ = server.Close() }() // Run reports the error.
	go paceCollector(server.Ready)
	if settings.MetricsListen != "" {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", settings.MetricsListen)
		if err != nil {
			return fmt.Errorf("cannot listen on %s (see --metrics-listen): %w", settings.MetricsListen, err)
		}
		web := &http.Server{Handler: metrics.Handler(server, buildVersion(), settings.Pprof), ReadHeaderTimeout: 10 * time.Second}
		defer func() { _ = web.Close() }()
		go func() { _ = web.Serve(listener) }()
	}
	return server.Run(ctx)
}

func newLogger(settings config.Settings) zerolog.Logger {
	zerolog.TimeFieldFormat = "2006-01-02T15:04:05.000Z07:00"
	logger := zerolog.New(os.Stderr)
	if settings.LogFormat == "console" {
		logger = zerolog.New(zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly, NoColor: !term.IsTerminal(int(os.Stderr.Fd()))})
	}
	return logger.Level(settings.LogLevel).With().Timestamp().Logger()
}
