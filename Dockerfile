# docker buildx build --platform linux/amd64,linux/arm64 --build-arg VERSION=v1.2.3 -t REPOSITORY:TAG .
ARG BUILDER=docker.io/library/golang:1.26

FROM --platform=$BUILDPLATFORM $BUILDER AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
ARG VERSION=devel
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -buildvcs=false -ldflags "-s -w -X main.version=$VERSION" -o /out/aofproxy ./cmd/aofproxy \
 && mkdir /out/data /out/sockets

FROM scratch
COPY --from=build /out/aofproxy /aofproxy
# A new named volume takes its owner from these.
COPY --from=build --chown=65532:65532 /out/data /data
COPY --from=build --chown=65532:65532 /out/sockets /run/redis
USER 65532:65532
ENV AOFPROXY_DIR=/data AOFPROXY_LISTEN=:6380 AOFPROXY_METRICS_LISTEN=:9121
EXPOSE 6380 9121
ENTRYPOINT ["/aofproxy"]
CMD ["serve"]
