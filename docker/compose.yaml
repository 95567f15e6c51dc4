# Runs a campaign from the checkout's examples, and resumes it if it was stopped:
#   mkdir -p results && OWNER=$(id -u):$(id -g) docker compose -f docker/compose.yaml up --build
services:
  campaign:
    image: flowsense
    build:
      context: ..
      dockerfile: docker/Dockerfile
    user: "${OWNER:?set OWNER to your uid:gid, so that the results are yours}"
    init: true
    shm_size: 1gb
    volumes:
      - ../examples:/examples:ro
      - ../results:/data
    command: ["campaign", "/examples/${CAMPAIGN:-paper_sweep.toml}", "--out", "campaign"]
