# From the root of the repository: docker build --file cluster/Dockerfile --tag quorate:0.1.0 .
FROM node:22-bookworm-slim AS build
WORKDIR /opt/quorate
COPY . .
RUN npm ci --include=dev --ignore-scripts --no-audit --no-fund \
  && npm run build \
  && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:22-bookworm-slim
WORKDIR /opt/quorate
COPY --from=build /opt/quorate/package.json package.json
COPY --from=build /opt/quorate/node_modules node_modules
COPY --from=build /opt/quorate/proto proto
COPY --from=build /opt/quorate/dist dist
RUN ln -s /opt/quorate/dist/src/cli/main.js /usr/local/bin/quorate \
  && install -d -o node -g node /var/lib/quorate

# The user "node", by number so that Kubernetes can tell that it is not root.
USER 1000:1000
VOLUME /var/lib/quorate
EXPOSE 8191 8211 8231
ENTRYPOINT ["quorate"]
CMD ["serve", "--config", "/etc/quorate/node.yaml"]
